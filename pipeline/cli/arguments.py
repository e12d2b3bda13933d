"""The parser class, argument types and flags that ``ulfdmri`` and ``ulfdmri-tool`` share."""

import argparse
import math
import re
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from ...algorithms.fod.options import FOD_SCALES, TV_WEIGHTINGS, FodOptions


class Parser(argparse.ArgumentParser):
    """An argument parser whose long flags also work with underscores.

    Abbreviations are not accepted, since a new flag would break them.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse a list of words, with hyphens for the underscores of long flags."""
        words = [
            re.sub(r"^--[\w-]+", lambda flag: flag[0].replace("_", "-"), word) for word in args
        ]
        return super().parse_known_args(words, namespace)

    def add_version(self) -> None:
        """Add the flag ``--version``, which prints ulfdmri's installed version and exits."""
        self.add_argument("--version", action="version", version=f"ulfdmri {version('ulfdmri')}")


def number(kind: type, least: float, greatest: float = math.inf) -> Callable[[str], Any]:
    """An argparse type for a finite int or float (``kind``) from ``least`` to ``greatest``."""

    def convert(text: str) -> Any:
        try:
            if least <= kind(text) <= greatest and math.isfinite(kind(text)):
                return kind(text)
        except (ValueError, OverflowError):
            pass
        noun = "whole number" if kind is int else "number"
        limits = (
            f"from {least} to {greatest}" if math.isfinite(greatest) else f"of {least} or more"
        )
        raise argparse.ArgumentTypeError(f"{text} is not a {noun} {limits}")

    return convert


def gigabytes(text: str) -> float:
    """Parse an amount of memory into GiB: ``16G``, ``1.5gb``, ``8000M``, or bare megabytes."""
    match = re.fullmatch(r"(\d*\.?\d+)\s*(?:([KMGT])i?B?)?", text.strip(), re.IGNORECASE)
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text} is not an amount of memory, such as 16G or 8000")
    return float(match[1]) * 1024.0 ** ("KMGT".index((match[2] or "M").upper()) - 2)


def add_seed_and_cores(parser: Any) -> None:
    """Add ``--nprocs`` and ``--random-seed`` to a parser or a group of arguments."""
    parser.add_argument(
        "--nprocs",
        "--nthreads",
        "--n-cpus",
        type=number(int, 1),
        metavar="N",
        help="use this many cores in all (default: those that the job was granted)",
    )
    parser.add_argument(
        "--random-seed",
        type=number(int, 0, 2**31 - 1),
        default=0,
        metavar="N",
        help="seed every random choice with this number (default: %(default)s)",
    )


def add_table_options(parser: Any) -> None:
    """Add ``--b0-threshold`` and ``--scale-b-values``, which say how to read a gradient table."""
    parser.add_argument(
        "--b0-threshold",
        type=number(float, 0),
        metavar="B",
        help="take volumes up to this b-value, in s/mm², as unweighted (default: 50, or up to 100 "
        "if the table has nothing lower)",
    )
    parser.add_argument(
        "--scale-b-values",
        action="store_true",
        help="multiply each b-value by the squared length of its vector",
    )


def add_fod_options(parser: Any) -> None:
    """Add the flags that tune the FOD models to a parser or a group of arguments."""
    parser.add_argument(
        "--fod-scale",
        choices=FOD_SCALES,
        default=FOD_SCALES[0],
        help="write FODs and tissues as shares of each voxel's own b0 signal, or as apparent "
        "density with the bias field and the tissues' sum normalised (default: %(default)s)",
    )
    parser.add_argument(
        "--response",
        nargs=2,
        type=float,
        metavar=("AD", "RD"),
        help="deconvolve with a fibre of these axial and radial diffusivities, in mm²/s "
        "(default: estimated from the scan)",
    )
    parser.add_argument(
        "--iterations",
        type=number(int, 1),
        metavar="N",
        help="take N plain steps of RUMBA or dRL (default: until they converge), or N steps of"
        " SHD's adaptation",
    )
    parser.add_argument(
        "--coils",
        type=number(float, 1),
        default=FodOptions.coils,
        metavar="N",
        help="assume this effective number of coils in RUMBA's noise model; 1 is Rician noise "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--tv-weighting",
        choices=TV_WEIGHTINGS,
        default=FodOptions.tv_weighting,
        help="weight total variation by the mean noise variance, or by each voxel's (default: "
        "%(default)s)",
    )
