"""Estimate fibre orientation distributions, as harmonics in MRtrix3's basis."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ....algorithms.dwi.protocol import Protocol
from ....algorithms.errors import InputError, warn
from ....algorithms.fod.methods import FOD, crossing_caveat
from ....algorithms.fod.options import FodOptions
from ....algorithms.io.atomic import staged
from ....algorithms.learning.devices import DEVICES, check_device
from ...console.status import Refusal, Status
from ..arguments import add_fod_options
from .common import add_image_arguments, nifti_path, protect_inputs, read_inputs


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``fod``, which estimates fibre orientation distributions."""
    add_image_arguments(parser, "write the white-matter FOD here, and its parameters as JSON")
    add = parser.add_argument
    add(
        "--model",
        choices=("auto", *FOD.methods),
        default="auto",
        help="estimate the FODs with this model (default: %(default)s)",
    )
    add("--peaks", type=nifti_path, metavar="FILE", help="write peaks, scaled by amplitude")
    add(
        "--fractions",
        type=nifti_path,
        metavar="FILE",
        help="write the fractions of white matter, grey matter and CSF, as three volumes",
    )
    add_fod_options(parser)
    add(
        "--shd-weights",
        type=Path,
        metavar="FILE",
        help="use these weights from train shd, without adaptation",
    )
    add(
        "--device",
        choices=DEVICES,
        default=FodOptions.device,
        help="run PyTorch on this device; auto takes CUDA if a GPU works (default: %(default)s)",
    )


def run(args: Namespace) -> None:
    """Run ``fod``: fit a scan's FODs, and write them on its grid with a JSON sidecar.

    The harmonics (X, Y, Z, C) are in MRtrix3's basis, world RAS+. Peaks and tissue fractions are
    written if they are asked for.
    """
    import numpy as np

    from ....algorithms.dwi.nifti import stem, write_image
    from ....algorithms.fod.density import as_density

    options = _options(args)
    _check_outputs(args)
    scan, mask = read_inputs(args)
    protocol = Protocol(scan.grid, scan.gradients)
    choice = FOD.choose(args.model, protocol)
    if choice.skipped:
        raise InputError(args.dwi, choice.reason, "Use a scan with more directions")
    if args.fractions and choice.method == "csd":
        raise Refusal(
            Status.BAD_FLAGS, "csd has one tissue. For --fractions, choose another --model."
        )
    if caveat := crossing_caveat(protocol):
        warn(caveat)
    fod = FOD.methods[choice.method](scan, mask, options)
    if args.fod_scale == "density":
        fod = as_density(fod, scan)
    if "Caveat" in fod.parameters and args.fractions:
        warn(fod.parameters["Caveat"])

    with staged(args.out) as path:
        write_image(path, fod.wm, scan.affine)
        sidecar = {"Model": choice.method, "Reason": choice.reason, "Parameters": fod.parameters}
        sidecar["SphericalHarmonicBasis"] = "mrtrix3"
        Path(f"{stem(path)}.json").write_text(json.dumps(sidecar, indent=2) + "\n")
    tissues = [
        np.zeros(mask.shape) if x is None else x for x in (fod.wm_fraction, fod.gm, fod.csf)
    ]
    for output, image in (args.peaks, fod.peaks), (args.fractions, np.stack(tissues, axis=-1)):
        if output:
            with staged(output) as path:
                write_image(path, image, scan.affine)


def _options(args: Namespace) -> FodOptions:
    check_device(args.device)
    if args.shd_weights and not args.model.startswith("shd"):
        raise Refusal(Status.BAD_FLAGS, "--shd-weights needs --model shd or shd-tv.")
    try:
        response = args.response and tuple(args.response)
        return FodOptions(
            response,
            args.iterations,
            args.coils,
            args.tv_weighting,
            args.device,
            args.shd_weights,
            args.random_seed,
        )
    except ValueError as error:
        raise Refusal(Status.BAD_FLAGS, f"--response: {error}.") from None


def _check_outputs(args: Namespace) -> None:
    outputs = [path for path in (args.out, args.peaks, args.fractions) if path]
    for index, output in enumerate(outputs):
        protect_inputs(output, args.dwi, args.mask, *outputs[:index])
