"""Remove the bias field of a scan, by default that of each direction (Beta-DSW)."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ....algorithms.bias.methods import BIAS
from ....algorithms.dwi.files import write_scan
from ....algorithms.dwi.nifti import write_image
from ....algorithms.dwi.protocol import Protocol
from ....algorithms.errors import InputError
from ....algorithms.io.atomic import staged
from ....algorithms.methods import UnsuitableMethod
from .common import add_image_arguments, nifti_path, protect_inputs, read_inputs


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``debias``, which removes a scan's bias field."""
    add_image_arguments(parser, "write the corrected series here, with a .bval and a .bvec")
    parser.add_argument(
        "--method",
        choices=BIAS.methods,
        default="beta-dsw",
        help="estimate the bias field with this method (default: %(default)s)",
    )
    parser.add_argument(
        "--atlas",
        type=Path,
        metavar="FILE",
        help="use this atlas from build-atlas in place of the shipped one",
    )
    parser.add_argument(
        "--gain",
        type=nifti_path,
        metavar="FILE",
        help="also save the bias field that was divided out",
    )


def run(args: Namespace) -> None:
    """Run ``debias``: write the scan divided by its bias field, on the input's grid.

    With ``--gain``, the field is written too.
    """
    from ....algorithms.registration.atlas import load_atlas

    if args.gain:
        protect_inputs(args.gain, args.dwi, args.mask, args.out)
    if args.atlas:
        load_atlas(args.atlas)
    scan, mask = read_inputs(args)
    try:
        BIAS.choose(args.method, Protocol(scan.grid, scan.gradients, ultra_low_field=True))
    except UnsuitableMethod as error:
        raise InputError(args.dwi, str(error), "Use --method n4") from None
    with staged(args.out) as path:
        field = BIAS.methods[args.method](scan, mask, atlas=args.atlas)
        write_scan(scan.with_data(scan.data / field), path)
    if args.gain:
        with staged(args.gain) as path:
            write_image(path, field, scan.affine)
