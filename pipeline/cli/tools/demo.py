"""Simulate a small two-site study at 64 mT, process it, and print the reports' paths."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from ....algorithms.io.atomic import staged_folder

#: Two at each site.
_SUBJECTS = 4


def add_arguments(parser: ArgumentParser) -> None:
    """Add the argument of ``demo``: the folder for its simulated study and the results."""
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="write bids/ and derivatives/ into this folder"
    )


def run(args: Namespace) -> int:
    """Run ``demo``: simulate a two-site study unless it exists, and process it at both levels.

    Returns the exit status of the participant level if that fails, or else of the group level.
    """
    from ....algorithms.simulate.effects import TYPICAL
    from ...bids.simulated_study import write_study
    from ..app import main

    dataset = args.folder / "bids"
    if not (dataset / "dataset_description.json").exists():
        print(f"Simulating {_SUBJECTS} scans at two sites in {dataset}", flush=True)
        south = replace(TYPICAL, magnet=1, snr=14, shared_gain=0.04, b_error=0.05)
        sites = {"north": TYPICAL, "south": south}
        with staged_folder(dataset, "demo") as folder:
            write_study(folder, subjects=_SUBJECTS, seed=args.random_seed, sites=sites)
    folders = [str(dataset), str(args.folder / "derivatives")]
    flags = ["--random-seed", str(args.random_seed)]
    flags += ["--nprocs", str(args.nprocs)] if args.nprocs else []
    return main([*folders, "participant", *flags, "--streamlines", "5000"]) or main(
        [*folders, "group", *flags, "--site-column", "site"]
    )
