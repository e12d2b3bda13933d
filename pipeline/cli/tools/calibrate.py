"""Fit a scanner's gains and b-value errors to scans of a phantom of known diffusivity."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ....algorithms.errors import InputError, warn
from ...console.status import Refusal, Status
from ..arguments import add_table_options, number
from .common import nifti_path

if TYPE_CHECKING:
    from ....algorithms.calibration.model import Calibration
    from ....algorithms.calibration.phantom import Phantom
    from ....algorithms.calibration.trial import Outcome

#: In mm²/s: from oil to warm water.
_DIFFUSIVITIES = (0, 4e-3)
#: A larger mean fault is more often a wrong diffusivity than a scanner's. By judgement.
_PLAUSIBLE = 0.2


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``calibrate``, which fits a scanner's faults to phantom scans."""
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
        help="take these as the true diffusivities in mm²/s, one for each series or mask",
    )
    parser.add_argument(
        "--mask",
        nargs="+",
        type=nifti_path,
        default=[],
        metavar="MASK",
        help="measure within these masks: one for each series, or one for each vial of one series",
    )
    add_table_options(parser)


def run(args: Namespace) -> None:
    """Run ``calibrate``: fit a scanner's gains and b-value errors to phantoms, and save them.

    Nothing is saved if they take the ADC of a phantom's held-out parts further from the truth.
    """
    from ....algorithms.calibration.fitting import checked_fit, read_phantoms
    from ....algorithms.calibration.trial import held_out

    phantoms = _phantoms(args)
    grid, readings = read_phantoms(phantoms)
    calibration = checked_fit(grid, readings)
    trials = held_out(grid, readings)
    labels = [path.name for path in args.mask or args.phantoms]
    for label, phantom, outcomes in zip(labels, phantoms, trials, strict=True):
        _print_trial(label, phantom.diffusivity, outcomes)
    for path, outcomes in zip(args.mask or args.phantoms, trials, strict=True):
        if worse := [str(each.b_value) for each in outcomes if each.worse]:
            raise InputError(
                path,
                f"calibration would take its ADC further from the truth at b={', '.join(worse)}, "
                "so nothing was written",
                "If the measured ADC is the true one, the scanner needs no calibration. Otherwise "
                "check each --diffusivity, and that the scanner did not change between phantoms",
            )
    args.out.parent.mkdir(parents=True, exist_ok=True)
    calibration.save(args.out)
    _print_faults(calibration)
    if not calibration.serial_number:
        warn(
            "No sidecar gives a DeviceSerialNumber, so this cannot be one of several calibrations."
        )
    print(f"Wrote {args.out}")


def _phantoms(args: Namespace) -> list["Phantom"]:
    from ....algorithms.calibration.phantom import Phantom
    from ....algorithms.dwi.files import SeriesFiles, read_series
    from ....algorithms.dwi.nifti import read_mask
    from ....algorithms.dwi.weighting import TableOptions
    from ....algorithms.preprocess.outliers.scales import SCALES_REMEDY, same_range
    from ...bids.sidecars import sidecar_beside

    paths = (
        args.phantoms * len(args.mask) if args.mask and not args.phantoms[1:] else args.phantoms
    )
    masks = args.mask or [None] * len(paths)
    if not len(paths) == len(masks) == len(args.diffusivity) or args.out.suffix != ".safetensors":
        raise Refusal(
            Status.BAD_FLAGS,
            "Give one --diffusivity for each phantom or vial, one --mask for each if any, and an "
            "output that ends in .safetensors.",
        )
    options = TableOptions(args.b0_threshold, args.scale_b_values)
    scans = {path: read_series([SeriesFiles.beside(path)], options) for path in args.phantoms}
    for path, scan in scans.items():
        if same_range(scan):
            raise InputError(path, "its volumes are on separate intensity scales", SCALES_REMEDY)
    return [
        Phantom(
            path,
            scans[path],
            true,
            sidecar_beside(path),
            mask and read_mask(mask, scans[path].grid),
        )
        for path, mask, true in zip(paths, masks, args.diffusivity, strict=True)
    ]


def _print_trial(label: str, true: float, outcomes: list["Outcome"]) -> None:
    print(f"{label}: ADC in 10⁻³ mm²/s (and its RMS error), in parts that were not fitted")
    print(f"  {'b':>5}  {'true':>6}  {'measured':<15}  calibrated")
    for each in outcomes:
        found = [
            f"{1e3 * mean:.3f} ({1e3 * error:.3f})" for mean, error in (each.before, each.after)
        ]
        text = "in the noise" if math.isnan(each.before[0]) else f"{found[0]:<15}  {found[1]}"
        print(f"  {each.b_value or 'all':>5}  {1e3 * true:6.3f}  {text}")


def _print_faults(calibration: "Calibration") -> None:
    import numpy as np

    gain = calibration.log_gain[calibration.covered]
    error = calibration.b_scale[calibration.covered][:, calibration.separated] - 1
    for name, values in (
        ("Gain of the weighted volumes", np.expm1(gain)),
        ("Error of their b-values", error),
    ):
        if values.size:
            varying = f" on average, varying by {values.std():.1%}" * bool(np.ptp(values))
            print(f"{name}: {values.mean():+.1%}{varying}.")
            if abs(values.mean()) > _PLAUSIBLE:
                warn(
                    f"Few scanners have a fault of {abs(values.mean()):.0%}. Check each "
                    "--diffusivity and the liquid's temperature before you use this calibration."
                )
    if calibration.assumption:
        print(f"Assumed: {calibration.assumption}")
