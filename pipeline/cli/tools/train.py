"""Train a network on a BIDS cohort, on synthetic brains, or on both."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any

import numpy as np

from ....algorithms.errors import InputError, ProcessingError, warn
from ....algorithms.fod.shd import configurations as shd
from ....algorithms.learning.devices import DEVICES, choose_device
from ....algorithms.learning.schedule import PRECISIONS, Schedule
from ....algorithms.methods import Method
from ....algorithms.superres.diffsr import configurations as diffsr
from ....algorithms.superres.pccnn import configurations as pccnn
from ..arguments import number
from .cohort import add_cohort_arguments, split_cohort
from .common import protect_inputs

if TYPE_CHECKING:
    from ...bids.series import Series


@dataclass(frozen=True)
class Model:
    """A network that ``train`` can fit: its configurations, its training module and its flags.

    Each configuration is a dataclass with a ``schedule``. ``module``, below ``algorithms``, has
    ``real_heads(name, scan) -> list``, ``synthetic_head(seed)`` and
    ``fit(real, synthetic, held_out, configuration, run) -> Weights``.
    """

    summary: str
    configurations: Mapping[str, Any]
    module: str
    #: Flags of this model alone. Each ``dest`` is a field of its configurations.
    flags: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: Likewise, where each ``dest`` is a keyword of ``synthetic_head``.
    synthetic_flags: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def function(self, name: str) -> Method:
        """The function ``name`` of the network's training module, imported when it is called."""
        return Method(f"{self.module}:{name}", self.summary)


#: The fields of a schedule that have a flag.
_SCHEDULE = ("steps", "batch_size", "learning_rate", "warm_up", "decay", "average")
_START_FROM = {
    "--start-from": {
        "dest": "start",
        "type": Path,
        "metavar": "FILE",
        "help": "go on from these weights, with their network size",
    }
}
MODELS = {
    "diffsr": Model(
        "super-resolution",
        diffsr.CONFIGURATIONS,
        "superres.diffsr.training",
        _START_FROM,
        {
            "--peaks": {
                "dest": "peaks",
                "type": Path,
                "metavar": "FILE",
                "help": "give the synthetic brains these fibre peaks of a population, in MNI152",
            }
        },
    ),
    "shd": Model(
        "deconvolution",
        shd.CONFIGURATIONS,
        "fod.shd.training",
        {
            **_START_FROM,
            "--input-directions": {
                "dest": "input_directions",
                "type": number(int, 6),
                "metavar": "N",
                "help": "learn to explain whole scans from N directions of their lowest shell",
            },
            "--no-tv": {
                "dest": "total_variation",
                "action": "store_false",
                "help": "leave total variation out",
            },
        },
    ),
    "pccnn": Model(
        "angular upsampling",
        pccnn.CONFIGURATIONS,
        "superres.pccnn.training",
        {
            "--variant": {
                "dest": "variant",
                "choices": pccnn.VARIANTS,
                "default": pccnn.Configuration.variant,
                "help": "choose the kernels' inputs: plain has the difference of the b-values, bv "
                "has both, and sp adds the patch's position (default: %(default)s)",
            }
        },
    ),
}


def add_arguments(parser: ArgumentParser) -> None:
    """Add a subcommand of ``train``, with its flags, for each network: diffsr, shd and pccnn."""
    parser.set_defaults(if_interrupted="Add --resume to go on from the last checkpoint.")
    commands = parser.add_subparsers(metavar="MODEL", dest="model", required=True)
    for name, model in MODELS.items():
        command = commands.add_parser(
            name, help=f"train the network for {model.summary}", description=__doc__
        )
        add = command.add_argument
        add(
            "out",
            type=Path,
            metavar="OUT.safetensors",
            help=f"write the weights here, for --{name}-weights",
        )
        add_cohort_arguments(command)
        whole = number(int, 1)
        default = " (default: the configuration's)"
        add(
            "--synthetic",
            type=number(int, 0),
            default=0,
            metavar="N",
            help="train on this many synthetic brains, besides any real scans (default: "
            "%(default)s)",
        )
        add(
            "--config",
            choices=model.configurations,
            default="compact",
            help="use this network size and training schedule (default: %(default)s)",
        )
        add("--steps", type=whole, metavar="N", help="train for this many steps" + default)
        add("--batch-size", type=whole, metavar="N", help="use batches of this size" + default)
        add(
            "--learning-rate",
            type=number(float, 1e-9, 1),
            metavar="RATE",
            help="set the optimiser's learning rate" + default,
        )
        add(
            "--warm-up",
            type=number(float, 0, 1),
            metavar="SHARE",
            help="raise the rate from a tenth over this share of the first steps" + default,
        )
        add(
            "--decay",
            type=number(float, 0, 1),
            metavar="SHARE",
            help="lower the rate to zero over this share of the last steps" + default,
        )
        add(
            "--average",
            action="store_true",
            default=None,
            help="validate and save a running mean of the weights, which steadies small batches",
        )
        add(
            "--device",
            choices=DEVICES,
            default="auto",
            help="train on this device; auto takes CUDA if a GPU works (default: %(default)s)",
        )
        add(
            "--precision",
            choices=PRECISIONS,
            default="auto",
            help="compute in this precision; auto takes bfloat16 where the hardware has it "
            "(default: %(default)s)",
        )
        add(
            "--checkpoint-every",
            type=whole,
            default=250,
            metavar="N",
            help="validate and save a checkpoint every N steps (default: %(default)s)",
        )
        add("--resume", action="store_true", help="go on from OUT.checkpoint")
        for flag, settings in {**model.flags, **model.synthetic_flags}.items():
            add(flag, **settings)


def run(args: Namespace) -> None:
    """Run ``train``: fit a network to real or synthetic brains, and save its weights.

    The checkpoint is deleted once they are saved.
    """
    from ....algorithms.learning.checkpoints import schedule_as_begun
    from ....algorithms.learning.loop import Run

    model = MODELS[args.model]
    checkpoint = _checkpoint(args.out, args.resume)
    choose_device(args.device)
    protect_inputs(args.out, vars(args).get("start"))
    configuration = model.configurations[args.config]
    changes = {key: vars(args)[key] for key in _SCHEDULE if vars(args)[key] is not None}
    schedule = replace(schedule_as_begun(configuration.schedule, checkpoint), **changes)

    cohort, held_out = split_cohort(args)
    real, validation = (_real_heads(model, part) for part in (cohort, held_out))
    if not real and (args.bids_dir or not args.synthetic):
        remedy = "Give --bids-dir with usable scans that are not held out, or --synthetic alone"
        raise InputError(args.bids_dir or "train", "there is nothing to learn from", remedy)
    if held_out and not validation:
        raise InputError(args.bids_dir, "no held-out scan is usable", "Check --validation-label")
    # Seeds this high are never those of the brains that simulate and the benchmarks make.
    *seeds, spare = np.random.default_rng(args.random_seed).integers(
        2**32, 2**62, args.synthetic + 1
    )
    synthetic_head = partial(
        model.function("synthetic_head"), **_given(model.synthetic_flags, args)
    )
    synthetic = [synthetic_head(int(seed)) for seed in seeds]
    validation = validation or [synthetic_head(int(spare))]

    with _progress() as progress:
        how = Run(
            args.random_seed,
            args.device,
            args.precision,
            checkpoint,
            args.checkpoint_every,
            progress,
            partial(_forecast, schedule),
        )
        configuration = replace(configuration, schedule=schedule, **_given(model.flags, args))
        weights = model.function("fit")(real, synthetic, validation, configuration, how)
    weights.save(args.out)
    checkpoint.unlink()
    print(f"Wrote {args.out}")


def _forecast(schedule: Schedule, seconds: float) -> None:
    units = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
    unit = next((name for name, length in units.items() if seconds >= 2 * length), "seconds")
    print(
        f"Training will take about {math.ceil(seconds / units[unit])} {unit} here, with its "
        f"validations. Each of the {schedule.steps} steps is a batch of {schedule.batch_size}.",
        flush=True,
    )


def _given(flags: Mapping[str, Mapping[str, Any]], args: Namespace) -> dict[str, Any]:
    return {flag["dest"]: vars(args)[flag["dest"]] for flag in flags.values()}


def _checkpoint(out: Path, resume: bool) -> Path:
    """The path of the training checkpoint beside the weights file ``out``.

    Its folder is made and tested for writing. Raises `InputError` if ``out`` is no .safetensors
    name, or if a checkpoint exists and ``resume`` is not set.
    """
    if out.suffix != ".safetensors" or out.is_dir():
        raise InputError(out, "it is not the name of a .safetensors file", "Choose another name")
    path = out.with_suffix(".checkpoint")
    if path.exists() and not resume:
        raise InputError(path, "an earlier run is unfinished", "Add --resume, or delete this file")
    if resume and not path.exists():
        warn(f"There is no {path} to resume from, so training starts from the beginning.")
    out.parent.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=out.parent).close()
    return path


def _real_heads(model: Model, cohort: Sequence["Series"]) -> list[Any]:
    heads = []
    for series in cohort:
        try:
            heads += model.function("real_heads")(series.name, series.read())
            print(f"Prepared {series.name}", flush=True)
        except (InputError, ProcessingError) as error:
            warn(f"{series.name} was left out. {error}")
    return heads


@contextmanager
def _progress() -> Iterator[Callable[[int, int, Mapping[str, float]], None]]:
    """Yield a callback that shows training's progress from steps done, all steps and metrics.

    It draws a bar on a terminal, and prints a line at each validation wherever the output goes.
    """
    from rich.progress import Progress

    with Progress(transient=True, refresh_per_second=1) as bar:
        task = bar.add_task("Training")

        def show(done: int, total: int, row: Mapping[str, float]) -> None:
            bar.update(task, completed=done, total=total)
            if terms := [f"{name} {value:.3g}" for name, value in row.items() if name != "step"]:
                print(f"Step {done}/{total}: {', '.join(terms)}", flush=True)

        yield show
