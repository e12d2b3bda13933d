"""Write a BIDS dataset of simulated ultra-low-field scans, with their truth."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

# Flag: its type, least and greatest value, default, unit and meaning.
_NUMBERS = {
    "subjects": (int, 1, 999, 1, "N", "simulate this many subjects, with one scan each"),
    "lesions": (int, 0, 20, 0, "N", "put this many lesions in each head"),
    "ventricles": (float, 2, 300, None, "ML", "grow the lateral ventricles to this volume"),
    "atrophy": (float, 0, 250, 0, "ML", "widen the sulci by this volume"),
    "wetness": (float, 0, 2, 0, "SHARE", "raise diffusivity beside the ventricles by this share"),
    "infarct": (float, 0, 200, 0, "ML", "put an acute infarct of this volume on the right"),
    "swelling": (float, 1, 2, 1, "X", "let that infarct swell by this factor"),
    "age": (float, 0, 2, None, "YEARS", "make infants of this age"),
    "directions": (int, 1, 256, None, "N", "acquire this many weighted volumes"),
    "b-value": (float, 100, 10_000, None, "B", "acquire at this b-value, in s/mm²"),
    "voxel-size": (float, 1.5, 8, None, "MM", "acquire isotropic voxels of this size"),
    "zero-fill": (float, 1, 4, 1, "X", "zero-fill by this factor, except across thick slices"),
    "repetition-time": (float, 100, 20_000, 700, "MS", "set the TR of the low-field contrast"),
    "echo-time": (float, 10, 300, 77.7, "MS", "set the TE of the low-field contrast"),
    "magnet": (int, 0, 2**31, 0, "N", "pick a scanner, whose artefacts all subjects share"),
    "snr": (float, 1, float("inf"), 12, "X", "set the b0 SNR of white matter; inf adds no noise"),
    "coils": (int, 1, 128, 1, "N", "join N coils by root sum of squares; 1 is Rician noise"),
    "direction-gain": (float, 0, 1, 0.15, "RMS", "set the log bias field of each weighted volume"),
    "common-gain": (float, 0, 1, 0.15, "RMS", "set the log bias field that all volumes share"),
    "shared-gain": (float, -1, 1, 0, "LOG", "set the log bias that only weighted volumes share"),
    "b-error": (float, 0, 0.5, 0, "RMS", "set the log error of each weighted volume's b-value"),
    "motion": (float, 0, 10, 1.5, "SD", "move the head on each axis, in mm and in degrees"),
    "distortion": (float, 0, 10, 0, "MM", "distort each weighted volume by this RMS displacement"),
    "eddy-currents": (
        float,
        0,
        10,
        0,
        "MM",
        "shift, stretch and shear along y by this RMS, as in EPI",
    ),
    "field-width": (
        float,
        15,
        500,
        45,
        "MM",
        "set the smoothness of bias, b error and distortion",
    ),
}
_UNSET = {"ventricles": "the head's own", "age": "adults"}


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``simulate``, which writes a dataset of simulated low-field scans."""
    parser.add_argument(
        "bids_dir",
        type=Path,
        metavar="BIDS_DIR",
        help="write the dataset into this new or empty folder",
    )
    parser.add_argument(
        "--from",
        dest="source",
        type=Path,
        metavar="DWI",
        help="degrade this high-field scan (default: make synthetic brains)",
    )
    parser.add_argument(
        "--mask", type=Path, metavar="FILE", help="use this brain mask for the --from scan"
    )
    parser.add_argument(
        "--table",
        nargs=2,
        type=Path,
        metavar=("BVAL", "BVEC"),
        help="acquire this gradient table, in place of --directions and --b-value",
    )
    parser.add_argument(
        "--protocol",
        choices=("research", "clinical"),
        default="research",
        help="acquire this protocol: research has 3.5 mm voxels, 9 directions at b=700 and "
        "three b0 volumes; clinical has 2.4×2.4×6 mm, 3 directions at b=900 and one b0 "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--contrast",
        choices=("low-field", "long-tr"),
        default="low-field",
        help="simulate this contrast: low-field has dark fluid and bright fat; long-tr has the"
        " bright fluid and dim scalp of a 3 T scan (default: %(default)s)",
    )
    for flag, (kind, least, greatest, default, unit, meaning) in _NUMBERS.items():
        shown = _UNSET.get(flag, "by protocol") if default is None else default
        parser.add_argument(
            f"--{flag}",
            type=_within(kind, least, greatest),
            default=default,
            metavar=unit,
            help=f"{meaning} (default: {shown})",
        )


def run(args: Namespace) -> None:
    """Write the simulated BIDS dataset, and print the paths of its images."""
    from dataclasses import fields

    import numpy as np

    from ....algorithms.dwi.fsl_tables import read_table, world_gradients
    from ....algorithms.errors import InputError
    from ....algorithms.simulate import protocols
    from ....algorithms.simulate.effects import Effects
    from ....algorithms.simulate.kspace import Readout
    from ....algorithms.simulate.patients import Condition
    from ...bids.simulated_study import write_study

    if args.mask and not args.source:
        raise InputError(args.mask, "a synthetic brain needs no mask", "Give --from as well")
    if args.swelling > 1 and not args.infarct:
        raise InputError("--swelling", "there is no infarct to swell", "Give --infarct as well")
    table, voxel_size = {
        "research": (protocols.ulf_gradients, protocols.RESEARCH_VOXEL),
        "clinical": (protocols.clinical_gradients, protocols.CLINICAL_VOXEL),
    }[args.protocol]
    given = {name: vars(args)[name] for name in ("directions", "b_value") if vars(args)[name]}
    gradients = table(**given)
    voxel_size = (args.voxel_size,) * 3 if args.voxel_size else voxel_size
    filling = args.zero_fill, args.zero_fill, args.zero_fill if len(set(voxel_size)) == 1 else 1
    if args.table:
        # The simulated images are stored along the world axes.
        gradients, _ = world_gradients(*read_table(*args.table), np.eye(4), args.table[1])
        if gradients.is_b0.all() or not gradients.is_b0.any():
            raise InputError(args.table[0], "it needs b0 and weighted volumes", "Give both")
    effects = {item.name: vars(args)[item.name] for item in fields(Effects) if item.name in args}
    images = write_study(
        args.bids_dir,
        Effects(**effects, readout=Readout(zero_filling=filling)),
        subjects=args.subjects,
        seed=args.random_seed,
        source=args.source,
        mask=args.mask,
        lesions=args.lesions,
        condition=Condition(**{item.name: vars(args)[item.name] for item in fields(Condition)}),
        gradients=gradients,
        voxel_size=voxel_size,
        sequence=None if args.contrast == "long-tr" else (args.repetition_time, args.echo_time),
    )
    print(*images, sep="\n")


def _within(kind: type, least: float, greatest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) <= greatest:
            raise ArgumentTypeError(f"{text} is not between {least:g} and {greatest:g}")
        return kind(text)

    return number
