"""Track streamlines through an FOD image in MRtrix3's basis."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ....algorithms.io.atomic import staged
from ....algorithms.tracts.methods import TRACKERS
from ..arguments import number


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("fod", type=Path, metavar="FOD", help="NIfTI image of harmonics")
    parser.add_argument("out", type=Path, metavar="OUT", help="a .tck, .trx or .trk file")
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="where streamlines may run (default: wherever the FOD is not zero)",
    )
    parser.add_argument(
        "--streamlines",
        type=number(int, 1),
        default=20_000,
        metavar="N",
        help="how many to write (default: %(default)s)",
    )
    parser.add_argument(
        "--tracking", choices=TRACKERS, default="probabilistic", help="default: %(default)s"
    )
    parser.add_argument("--fa", type=Path, metavar="FILE", help="FA map, to stop in grey matter")
    parser.add_argument("--md", type=Path, metavar="FILE", help="MD map, to stop in fluid")


def run(args: Namespace) -> None:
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
