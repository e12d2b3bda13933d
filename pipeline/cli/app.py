"""The ``ulfdmri`` command."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...algorithms.fod.options import FodOptions
from ..console.status import Refusal
from .flags import build_parser
from .group_flags import check_group_flags

if TYPE_CHECKING:
    from ..console.terminal import Terminal


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App with command-line arguments, and return its exit status."""
    args = parse(sys.argv[1:] if argv is None else argv)
    # Imported late, so that --help answers at once.
    from ..console.guard import guarded
    from ..console.terminal import Terminal

    terminal = Terminal(args.verbose)
    remedy = "The same command carries on from here."
    return guarded(lambda: _run_level(args, terminal), terminal, remedy)


def _run_level(args: Namespace, terminal: "Terminal") -> int:
    if args.analysis_level == "group":
        from ..group.level import run_group

        return run_group(args, terminal)
    from ..execution.launch import idle_workers

    # The first worker loads its libraries while this process loads its own and checks the scans.
    with idle_workers(0 if args.dry_run or args.nprocs == 1 else 1) as idle:
        from ..participant.level import run_participants

        return run_participants(args, terminal, idle)


def parse(argv: Sequence[str]) -> Namespace:
    """Parse the arguments of ``ulfdmri`` and check them together. Bad ones exit with status 2."""
    parser = build_parser()
    args = parser.parse_args(list(map(str, argv)))
    try:
        FodOptions(args.response)
        check_group_flags(args)
    except (ValueError, Refusal) as error:
        parser.error(str(error))
    if (args.output_spaces or args.reference) and args.stop_after != "evaluation":
        parser.error("--output-spaces and --reference need the evaluation stage")
    if args.parcellation and args.stop_after != "evaluation":
        parser.error("--parcellation needs the evaluation stage")
    if args.microstructure and args.stop_after in ("preprocessing", "bias"):
        parser.error("--microstructure needs the fod stage")
    _check_options_are_used(parser, args)
    for folder in filter(None, (args.output_dir, args.work_dir)):
        if _among_raw_data(folder.resolve(), args.bids_dir.resolve()):
            parser.error(
                f"{folder} would mix results with the inputs. Use "
                f"{args.bids_dir}/derivatives/ulfdmri, or a folder outside the dataset"
            )
    return args


def _check_options_are_used(parser: ArgumentParser, args: Namespace) -> None:
    """Exit with a usage error if weights or an upsampling table are given without their method."""
    needs = {
        "shd_weights": ("fod_model", ("shd", "shd-tv")),
        "diffsr_weights": ("super_resolution", ("diffsr", "auto")),
        "pccnn_weights": ("angular_upsampling", ("pccnn",)),
        "upsampling_table": ("angular_upsampling", ("pccnn", "sh")),
    }
    for option, (setting, methods) in needs.items():
        if vars(args)[option] and vars(args)[setting] not in methods:
            parser.error(f"--{option} needs --{setting} {' or '.join(methods)}".replace("_", "-"))


def _among_raw_data(folder: Path, dataset: Path) -> bool:
    if not folder.is_relative_to(dataset):
        return False
    return folder == dataset or folder.relative_to(dataset).parts[0].startswith("sub-")
