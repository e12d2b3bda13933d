"""Move a scan to a finer grid, by default with DiffSR."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from ....algorithms.dwi.protocol import Protocol
from ....algorithms.errors import InputError, warn
from ....algorithms.io.atomic import staged
from ....algorithms.learning.devices import DEVICES, check_device
from ....algorithms.superres.methods import NEAR_RESOLUTION, SUPERRES, SuperresOptions, best_method
from ..arguments import number
from .common import add_image_arguments, read_inputs


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``superres``, which moves a scan to a finer grid."""
    add_image_arguments(parser, "write the fine series here, with a .bval and a .bvec")
    parser.add_argument(
        "--method",
        choices=["auto", *SUPERRES.methods],
        default="auto",
        help="super-resolve with this method (default: %(default)s)",
    )
    parser.add_argument(
        "--resolution",
        type=number(float, 0.5, 5),
        default=2.0,
        metavar="MM",
        help="super-resolve to voxels of this size (default: %(default)s)",
    )
    parser.add_argument(
        "--diffsr-weights",
        type=Path,
        metavar="FILE",
        help="replace the shipped weights with these from train diffsr",
    )
    parser.add_argument(
        "--device",
        choices=DEVICES,
        default="auto",
        help="run PyTorch on this device; auto takes CUDA if a GPU works (default: %(default)s)",
    )


def run(args: Namespace) -> None:
    """Run ``superres``: write the scan super-resolved to voxels of ``--resolution`` mm.

    It prints the method, and the median misfit to the measured series in per cent of b0.
    """
    from ....algorithms.dwi.files import write_scan
    from ....algorithms.dwi.resolution import with_measured_resolution
    from ....algorithms.superres.diffsr.configurations import FORMAT
    from ....algorithms.superres.misfit import misfit

    if args.diffsr_weights:
        FORMAT.read(args.diffsr_weights)
    check_device(args.device)
    scan, mask = read_inputs(args)
    scan = with_measured_resolution(scan)
    protocol = Protocol(scan.grid, scan.gradients, resolution=scan.resolution)
    largest = scan.acquired_voxel_size.max()
    if args.resolution > NEAR_RESOLUTION * largest:
        cause = f"its voxels of {largest:.3g} mm are finer than {args.resolution:g} mm"
        raise InputError(args.dwi, cause, "Give a smaller --resolution")
    if args.method == "auto":
        choice = best_method(protocol, args.resolution)
    else:
        choice = SUPERRES.choose(args.method, protocol)
    if args.diffsr_weights and choice.method != "diffsr":
        warn(f"The method is {choice.method}, so --diffsr-weights was not used.")

    options = SuperresOptions(args.device, args.diffsr_weights)
    with staged(args.out) as path:
        target = scan.grid.with_resolution(args.resolution)
        fine = SUPERRES.methods[choice.method](scan, mask, target, options)
        write_scan(fine, path)
    print(f"Method: {choice.method} ({choice.reason})")
    print(f"Misfit to the measured series: {np.median(misfit(fine, scan, mask)[mask]):.1f}% of b0")
