"""Convert one person's DICOM files into a BIDS dataset, with each volume on its true scale."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``import``, which converts DICOM files into a BIDS dataset."""
    parser.add_argument(
        "dicom_dir",
        type=Path,
        metavar="DICOM_DIR",
        help="read one session's files, at any depth in this folder or zip archive",
    )
    parser.add_argument(
        "bids_dir",
        type=Path,
        metavar="BIDS_DIR",
        help="add the scans to this dataset, which is made if need be",
    )
    parser.add_argument(
        "--participant-label",
        type=partial(_label, "sub"),
        required=True,
        metavar="LABEL",
        help="name the subject so, with letters and digits that do not identify them",
    )
    parser.add_argument(
        "--session-label",
        type=partial(_label, "ses"),
        metavar="LABEL",
        help="put the scans into a session of this name",
    )
    parser.add_argument(
        "--anatomical",
        action="store_true",
        help="also import the T1w and T2w images, which may show the face",
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print what would become of each series, and write nothing",
    )


def run(args: Namespace) -> None:
    """Convert the DICOM files into a BIDS session, and print what became of each series."""
    from ...dicom.importing import import_session

    labels = args.participant_label, args.session_label
    import_session(args.dicom_dir, args.bids_dir, *labels, args.dry_run, args.anatomical)


def _label(key: str, text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]+", label := text.removeprefix(f"{key}-")):
        raise ArgumentTypeError(f"{text} may hold only letters and digits")
    return f"{key}-{label}"
