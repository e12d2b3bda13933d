"""Write a BIDS dataset of simulated ultra-low-field scans, with their truth."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

# Flag: its type, least and greatest value, default, unit and meaning.
_NUMBERS = {
    "subjects": (int, 1, 999, 1, "N", "how many scans"),
    "lesions": (int, 0, 20, 0, "N", "lesions in each head"),
    "directions": (int, 3, 256, 9, "N", "weighted volumes, beside three b0 volumes"),
    "b-value": (float, 100, 10_000, 700, "B", "in s/mm²"),
    "voxel-size": (float, 1.5, 8, 3.5, "MM", "also the FWHM of the point spread"),
    "snr": (float, 1, float("inf"), 20, "X", "of white matter in a b0 volume; inf for no noise"),
    "coils": (int, 1, 128, 1, "N", "channels joined by root sum of squares; 1 is Rician noise"),
    "direction-gain": (float, 0, 1, 0.15, "RMS", "log gain of each weighted volume"),
    "common-gain": (float, 0, 1, 0.15, "RMS", "log gain that all volumes share"),
    "b-error": (float, 0, 0.5, 0, "RMS", "log error of each weighted volume's b-value"),
    "motion": (float, 0, 10, 1.5, "SD", "on each axis, in mm and in degrees"),
    "distortion": (float, 0, 10, 0, "MM", "RMS displacement of each weighted volume"),
    "eddy-currents": (float, 0, 10, 0, "MM", "RMS shift, stretch and shear along y, as in EPI"),
    "field-width": (float, 15, 500, 45, "MM", "smoothness of gain, b-value error and distortion"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="a new or empty folder")
    parser.add_argument(
        "--from",
        dest="source",
        type=Path,
        metavar="DWI",
        help="degrade this high-field scan (default: make synthetic brains)",
    )
    parser.add_argument("--mask", type=Path, metavar="FILE", help="brain mask of the --from scan")
    parser.add_argument(
        "--table",
        nargs=2,
        type=Path,
        metavar=("BVAL", "BVEC"),
        help="any gradient table, in place of --directions and --b-value",
    )
    for flag, (kind, least, greatest, default, unit, meaning) in _NUMBERS.items():
        parser.add_argument(
            f"--{flag}",
            type=_within(kind, least, greatest),
            default=default,
            metavar=unit,
            help=f"{meaning} (default: %(default)s)",
        )


def run(args: Namespace) -> None:
    from dataclasses import fields

    import numpy as np

    from ...algorithms.dwi.fsl_tables import read_table, world_gradients
    from ...algorithms.errors import InputError
    from ...algorithms.simulate.scanner import Effects, ulf_gradients
    from ..simulation import write_study

    if args.mask and not args.source:
        raise InputError(args.mask, "a synthetic brain needs no mask", "Give --from as well")
    gradients = ulf_gradients(args.directions, args.b_value)
    if args.table:
        # The simulated images are stored along the world axes.
        gradients, _ = world_gradients(*read_table(*args.table), np.eye(4), args.table[1])
        if gradients.is_b0.all() or not gradients.is_b0.any():
            raise InputError(args.table[0], "it needs b0 and weighted volumes", "Give both")
    effects = {item.name: vars(args)[item.name] for item in fields(Effects) if item.name in args}
    images = write_study(
        args.bids_dir,
        Effects(**effects),
        subjects=args.subjects,
        seed=args.random_seed,
        source=args.source,
        mask=args.mask,
        lesions=args.lesions,
        gradients=gradients,
        voxel_size=args.voxel_size,
    )
    print(*images, sep="\n")


def _within(kind: type, least: float, greatest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) <= greatest:
            raise ArgumentTypeError(f"{text} is not between {least:g} and {greatest:g}")
        return kind(text)

    return number
