"""Write, and submit, a SLURM array with one task per unfinished subject and a group job."""

import os
import shutil
import subprocess
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ....algorithms.errors import warn
from ...console.status import Refusal, Status
from ...execution.sbatch_options import SbatchOptions
from ...execution.singularity import KEEP_GPUS, singularity_command

if TYPE_CHECKING:
    from ....workflows.settings import Settings


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``slurm``, which writes batch scripts for a study.

    Unknown flags are collected in ``app_flags``, and go to ``ulfdmri``.
    """
    parser.epilog = (
        "Any other flag goes to ulfdmri. --nprocs (default: 2) and --mem size one task."
    )
    parser.add_argument(
        "bids_dir", type=Path, metavar="BIDS_DIR", help="read the scans from this BIDS dataset"
    )
    parser.add_argument(
        "output_dir",
        type=Path,
        metavar="OUTPUT_DIR",
        help="write the derivatives here, and the scripts into its slurm/ folder",
    )
    parser.add_argument("--submit", action="store_true", help="also hand the jobs to sbatch")
    parser.add_argument("--singularity", type=Path, metavar="IMAGE", help="run through this image")
    parser.add_argument(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="add a directive to the scripts, such as --sbatch=--partition=short; may be repeated",
    )
    parser.add_argument(
        "--participant-label",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="process only these subjects (default: all)",
    )
    parser.set_defaults(app_flags=[])


def run(args: Namespace) -> Status:
    """Run ``slurm``: write batch scripts for the unfinished subjects and for the group level.

    They are submitted with ``--submit``. Returns the exit status.
    """
    from ....algorithms.io.text import require_file
    from ...bids.derivatives import Derivatives
    from ...bids.provenance import digest
    from ...console.terminal import Terminal
    from ...execution.plugin import read_plugin
    from ...execution.slurm import Batch, native_command
    from ...participant.level import plan_jobs
    from ..app import parse

    dataset, output = args.bids_dir.resolve(), args.output_dir.resolve()
    flags = [*args.app_flags, "--random-seed", str(args.random_seed)]
    app = parse([str(dataset), str(output), "participant", *flags])
    # Decoding every image is work for the tasks, not for a login node.
    app.participant_label = args.participant_label
    app.skip_bids_validation = True
    name = f"ulfdmri-{digest([], str(output))[:8]}"
    if args.singularity:
        require_file(args.singularity)
    read_plugin(app.use_plugin)
    options = SbatchOptions(args.sbatch)
    _warn_of_options(options, app.device)
    if args.submit:
        _check_queue(name)

    derivatives = Derivatives(output)
    derivatives.check()
    planned = plan_jobs(app, Terminal())
    # An image's code cannot be seen from here.
    any_code = bool(args.singularity)
    jobs = [
        job
        for job in planned.jobs
        if derivatives.why_process(job.series, job.record, any_code)
        or not derivatives.is_settled(job.series)
    ]
    subjects = sorted({job.series.subject for job in jobs})
    total = len({job.series.subject for job in planned.jobs})
    print(f"Unfinished subjects: {len(subjects)} of {total}")
    if planned.jobs:
        derivatives.create()
        folder = output / "slurm" / time.strftime(f"%Y%m%d-%H%M%S-{os.getpid()}")
        command = native_command()
        setup = []
        if args.singularity:
            gpu = options.gpu or app.device == "cuda"
            command = _in_image(args, app, planned.jobs[0].plan.settings, gpu)
            setup = [KEEP_GPUS] * gpu
        arguments = [str(dataset), str(output), *flags]
        cores = args.nprocs or options.cores or 2
        batch = Batch(name, folder, command, arguments, cores, options, setup)
        scripts = {
            "group.sh": batch.group_script(args.participant_label, total),
            "submit.sh": batch.submit_script(len(subjects)),
        }
        if jobs:
            scripts["participant.sh"] = batch.participant_script(jobs, subjects, app.mem)
        _hand_over(folder, scripts, args.submit)
    return Status.UNUSABLE_INPUT if planned.refused else Status.DONE


def _warn_of_options(options: SbatchOptions, device: str) -> None:
    if device == "cuda" and not options.gpu:
        warn(
            "--device cuda needs a GPU, and none is asked for. Unless the partition gives one, "
            "add --sbatch=--gres=gpu:1."
        )
    if tasks := options.value("array").partition("%")[0]:
        warn(
            f"The range {tasks} of --array is not used, as there is a task for each unfinished "
            "subject. A %N after it is kept. Choose subjects with --participant-label."
        )


def _in_image(args: Namespace, app: Namespace, settings: "Settings", gpu: bool) -> list[str]:
    """The command that runs ulfdmri in the Singularity image, with all the paths it needs bound.

    ``args`` are the arguments of ``slurm``, and ``app`` the parsed flags for ``ulfdmri``. Files
    that other files name are bound too, and ``gpu`` gives the container the host's GPUs.
    """
    from ...participant.user_files import named_files

    write = [folder for folder in (app.output_dir, app.work_dir) if folder]
    for folder in write:
        folder.mkdir(parents=True, exist_ok=True)
    named = {path.absolute() for path in _paths(list(vars(app).values()))}
    typed = [Path(part) for word in args.app_flags for part in (word, word.partition("=")[2])]
    relative = any(not path.is_absolute() and path.absolute() in named for path in typed)
    return singularity_command(
        args.singularity.resolve(),
        read=[
            *named.difference(write),
            *named_files(settings),
            *settings.calibration,
            *filter(None, [settings.lesion_masks, settings.brain_masks]),
        ],
        write=write,
        gpu=gpu,
        templates=_template_home(settings),
        start=Path.cwd() if relative else None,
    )


def _paths(values: Sequence[object]) -> Iterator[Path]:
    for value in values:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, list | tuple):
            yield from _paths(value)


def _template_home(settings: "Settings") -> Path | None:
    """The TemplateFlow folder that holds the output spaces' templates, or None.

    It may be TEMPLATEFLOW_HOME or the user's cache.
    """
    folders = (folder for space in settings.output_spaces for folder in space.image.parents)
    return next((folder.parent for folder in folders if folder.name.startswith("tpl-")), None)


def _check_queue(name: str) -> None:
    if not shutil.which("sbatch"):
        raise Refusal(
            Status.BAD_FLAGS,
            "sbatch is not on the PATH. Run this on the cluster, or leave out --submit.",
        )
    queue = subprocess.run(
        ["squeue", "--noheader", f"--name={name}"], capture_output=True, text=True
    )
    if queue.stdout.strip():
        raise Refusal(
            Status.FAILED,
            f"Jobs for this output folder are still queued. Wait, or run: scancel --name={name}",
        )


def _hand_over(folder: Path, scripts: dict[str, str], submit: bool) -> None:
    from ....algorithms.io.atomic import write_text

    for file, script in scripts.items():
        write_text(folder / file, script)
    print(f"Scripts and logs: {folder}", flush=True)
    if not submit:
        print(f"Submit them with: bash {folder / 'submit.sh'}")
    elif subprocess.run(["bash", folder / "submit.sh"]).returncode:
        raise Refusal(
            Status.FAILED, "sbatch refused the jobs. Give what it asks for with --sbatch."
        )
