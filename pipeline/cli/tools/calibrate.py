"""Fit a scanner's gains and b-value errors to scans of a phantom of known diffusivity."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..arguments import add_table_options, number
from .common import nifti_path

#: In mm²/s: from a thick polymer solution to warm water.
_DIFFUSIVITIES = (1e-4, 4e-3)


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``calibrate``."""
    parser.add_argument(
        "phantoms",
        nargs="+",
        type=nifti_path,
        metavar="PHANTOM_DWI",
        help="read these series of a uniform phantom, each with its .bval, .bvec and .json",
    )
    parser.add_argument(
        "out", type=Path, metavar="OUT.safetensors", help="write the calibration to this file"
    )
    parser.add_argument(
        "--diffusivity",
        nargs="+",
        type=number(float, *_DIFFUSIVITIES),
        required=True,
        metavar="D",
        help="take these as the phantoms' true diffusivities in mm²/s, one for each series",
    )
    add_table_options(parser)


def run(args: Namespace) -> None:
    """Fit, save, and say what was found and what was assumed."""
    import numpy as np

    from ....algorithms.calibration.fitting import fit_calibration
    from ....algorithms.calibration.phantom import Phantom
    from ....algorithms.dwi.files import SeriesFiles, read_series
    from ....algorithms.dwi.weighting import TableOptions
    from ....algorithms.errors import InputError, warn
    from ....algorithms.preprocess.outliers.scales import SCALES_REMEDY, same_range
    from ...bids.sidecars import sidecar_beside
    from ...console.status import Refusal, Status

    if len(args.diffusivity) != len(args.phantoms) or args.out.suffix != ".safetensors":
        message = (
            "Give one --diffusivity for each phantom, and an output that ends in .safetensors."
        )
        raise Refusal(Status.BAD_FLAGS, message)
    phantoms, options = [], TableOptions(args.b0_threshold, args.scale_b_values)
    for path, diffusivity in zip(args.phantoms, args.diffusivity, strict=True):
        scan = read_series([SeriesFiles.beside(path)], options)
        if same_range(scan):
            raise InputError(path, "its volumes are on separate intensity scales", SCALES_REMEDY)
        phantoms.append(Phantom(path, scan, diffusivity, sidecar_beside(path)))
    calibration = fit_calibration(phantoms)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    calibration.save(args.out)
    gain, error = (
        field[calibration.covered] for field in (calibration.log_gain, calibration.b_scale - 1)
    )
    print(
        f"Gain of the weighted volumes: {np.expm1(gain.mean()):+.1%} on average, varying by "
        f"{gain.std():.1%}."
    )
    if calibration.separated.any():
        error = error[:, calibration.separated]
        print(
            f"Error of their b-values: {error.mean():+.1%} on average, varying by "
            f"{error.std():.1%}."
        )
    if calibration.assumption:
        print(f"Assumed: {calibration.assumption}")
    if not calibration.serial_number:
        warn(
            "No sidecar gives a DeviceSerialNumber, so this cannot be one of several calibrations."
        )
    print(f"Wrote {args.out}")
