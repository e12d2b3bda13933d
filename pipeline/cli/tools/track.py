"""Track streamlines through an FOD image in MRtrix3's basis."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ....algorithms.io.atomic import staged
from ....algorithms.tracts.methods import MOST_STREAMLINES, TRACKERS
from ..arguments import number


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``track``, which tracks streamlines through an FOD image."""
    parser.add_argument(
        "fod", type=Path, metavar="FOD", help="read the FODs from this NIfTI image of harmonics"
    )
    parser.add_argument(
        "out",
        type=Path,
        metavar="OUT",
        help="write the streamlines to this .tck, .trx or .trk file",
    )
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="keep streamlines within this mask (default: wherever the FOD is not zero)",
    )
    parser.add_argument(
        "--streamlines",
        type=number(int, 1, MOST_STREAMLINES),
        default=20_000,
        metavar="N",
        help="write this many streamlines, up to 100 million (default: %(default)s)",
    )
    parser.add_argument(
        "--tracking",
        choices=TRACKERS,
        default="probabilistic",
        help="follow the FODs with this tracking algorithm (default: %(default)s)",
    )
    parser.add_argument(
        "--fa", type=Path, metavar="FILE", help="stop in grey matter, as this FA map shows it"
    )
    parser.add_argument(
        "--md", type=Path, metavar="FILE", help="stop in fluid, as this MD map shows it"
    )


def run(args: Namespace) -> None:
    """Run ``track``: track whole-brain streamlines through an FOD image, and write them.

    Any mask, FA map and MD map must be on the FOD's grid.
    """
    from ....algorithms.dwi.nifti import read_mask
    from ....algorithms.tracts.field import fibre_field
    from ....algorithms.tracts.files import read_fod, read_map, tractogram_format, write_tractogram

    tractogram_format(args.out)
    fod, grid = read_fod(args.fod)
    mask = read_mask(args.mask, grid) if args.mask else (fod != 0).sum(axis=-1) > 0
    fa, md = (path and read_map(path, grid) for path in (args.fa, args.md))
    tracker = TRACKERS[args.tracking](fibre_field(fod, grid, mask, fa, md))
    with staged(args.out) as path:
        write_tractogram(path, tracker.whole_brain(args.streamlines, args.random_seed), grid)
