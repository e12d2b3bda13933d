"""Compare a scan with a reference scan of the same head, and print the metrics."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ....algorithms.io.atomic import staged_folder


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``compare``, which compares a scan with a reference scan."""
    parser.add_argument(
        "dwi",
        type=Path,
        metavar="DWI",
        help="read this NIfTI series, with the .bval and .bvec beside it",
    )
    parser.add_argument(
        "reference",
        type=Path,
        metavar="REFERENCE_DWI",
        help="compare it with this series, which may be in any pose and on any grid",
    )
    for flag, whose in (("--mask", "scan"), ("--reference-mask", "reference")):
        parser.add_argument(
            flag,
            type=Path,
            metavar="FILE",
            help=f"use this brain mask for the {whose} (default: one is made)",
        )
    parser.add_argument(
        "--no-align",
        action="store_true",
        help="skip the registration, for scans that already agree in world coordinates",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="also write the table, difference maps and a figure",
    )


def run(args: Namespace) -> None:
    """Compare a scan with its reference, and print the metrics.

    With ``--out`` they are saved too, with difference maps on the scan's grid.
    """
    import numpy as np

    from ....algorithms.dwi.files import read_scan
    from ....algorithms.dwi.nifti import read_mask, write_image
    from ....algorithms.evaluation.alignment import align_rigidly
    from ....algorithms.evaluation.comparison import aligned_reference, compare
    from ....algorithms.evaluation.metric_names import METRICS
    from ....algorithms.io.tables import write_tsv
    from ....algorithms.preprocess.mask import brain_mask
    from ....reports.comparison import comparison_figure

    scan, other = read_scan(args.dwi), read_scan(args.reference)
    mask, other_mask = (
        read_mask(path, each.grid) if path else brain_mask(each)
        for each, path in ((scan, args.mask), (other, args.reference_mask))
    )
    transform = np.eye(4) if args.no_align else align_rigidly(scan, mask, other, other_mask)[0]
    reference = aligned_reference(other, other_mask, None, transform, mask, scan.grid)
    comparison = compare(scan, None, reference)
    rows = [
        {"metric": name, "value": value, "description": METRICS[name]}
        for name, value in comparison.metrics.items()
    ]
    if args.out:
        with staged_folder(args.out) as folder:
            write_tsv(folder / "metrics.tsv", rows)
            for name, image in comparison.maps.items():
                write_image(folder / f"{name}_difference.nii.gz", image, scan.affine)
            comparison_figure(comparison, reference, mask, scan.grid).savefig(
                folder / "differences.png"
            )
    for row in rows:
        print(f"{row['metric']:<20}{row['value']:>10.4g}  {row['description']}")
