"""Write one site's tables into a file for pool. Images, dates and paths stay behind."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections import Counter
from pathlib import Path

from ....algorithms.errors import InputError, listed
from ...console.status import Refusal, Status


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``export``, which packs one site's tables for pooling."""
    add = parser.add_argument
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="read the people from this dataset")
    add("output_dir", type=Path, metavar="OUTPUT_DIR", help="read this folder's finished scans")
    add("out", type=Path, metavar="FILE.zip", help="write this file")
    add("--site", required=True, type=_site, metavar="NAME", help="name the site so")
    for flag, metavar, text in (
        ("--columns", "COLUMN", "add these columns of the tables of people (default: none)"),
        ("--participant-label", "LABEL", "export only these subjects (default: all)"),
    ):
        add(flag, nargs="+", action="extend", default=[], metavar=metavar, help=text)


def _site(text: str) -> str:
    name = " ".join(text.split())
    if not any(map(str.isalnum, name)) or name.lower() in ("n/a", "na", "nan", "none", "null"):
        raise ArgumentTypeError(f"{text!r} would be read as no site. Give a name, such as north")
    return name


def run(args: Namespace) -> None:
    """Run ``export``: write the tables of a site's finished scans to a zip file, and list them."""
    from ...bids.derivatives import Derivatives
    from ...group.exchange import CONTENTS
    from ...group.exporting import export_of
    from ...group.outputs import gather, warn_of_left_out

    if args.out.suffix != ".zip" or args.out.is_dir():
        raise Refusal(Status.BAD_FLAGS, f"{args.out}: give a file that ends in .zip.")
    if not args.bids_dir.is_dir():
        raise InputError(args.bids_dir, "there is no such folder", "Check the path")
    Derivatives(root := args.output_dir.resolve()).check()
    outputs = gather(root, args.bids_dir, args.participant_label)
    warn_of_left_out(outputs)
    export, files = export_of(outputs, args.bids_dir, args.site, args.columns)
    export.save(args.out, files)

    subjects = sorted({scan.id.subject for scan in outputs.scans})
    kinds = Counter(table for scan in export.scans.values() for table in scan.tables)
    print(f"Wrote {args.out} ({args.out.stat().st_size / 1e6:.2f} MB) for the site {args.site}.")
    print(f"  Scans: {len(export.scans)}. Subjects: {len(subjects)}, as {listed(subjects, 3)}.")
    for column in export.units:
        cells = sorted({scan.columns[column] or "n/a" for scan in export.scans.values()})
        print(f"  The column {column}: {listed(cells, 8)}")
    for table, count in kinds.items():
        print(f"  {count} × {table}")
    print(f"  {CONTENTS}: those columns, and each scan's quality, warnings, protocol and methods.")
    print("Subjects' labels and columns go as they are, so make sure that they identify nobody.")
