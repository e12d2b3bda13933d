"""Remove the site's effect from a table's measures with ComBat."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..group_flags import add_missing_codes


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``harmonise``, which removes site effects from a table."""
    columns: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    parser.add_argument(
        "table",
        type=Path,
        metavar="IN.tsv",
        help="read this table, with one row per scan, or per scan and tract",
    )
    parser.add_argument(
        "out",
        type=Path,
        metavar="OUT.tsv",
        help="write the harmonised table here, with raw copies of its measures that end in _raw",
    )
    parser.add_argument(
        "--site-column",
        metavar="NAME",
        help="read the site from this column; needed unless --model is given",
    )
    parser.add_argument(
        "--keep", **columns, help="preserve the effects of these covariates, such as age"
    )
    parser.add_argument(
        "--ignore", **columns, help="copy these columns unchanged, and do not use them"
    )
    parser.add_argument(
        "--subject-column",
        metavar="NAME",
        help="read the subject from this column (default: one with a name like participant_id)",
    )
    parser.add_argument(
        "--feature-columns",
        **columns,
        help="tell what a row measures by these columns, besides usual ones such as tract and "
        "hemisphere",
    )
    parser.add_argument(
        "--reference-site", metavar="SITE", help="leave this site as it is, and match the others"
    )
    add_missing_codes(parser)
    model = parser.add_mutually_exclusive_group()
    model.add_argument("--save-model", type=Path, metavar="FILE", help="save the fit as JSON")
    model.add_argument(
        "--model", type=Path, metavar="FILE", help="apply a saved model, without fitting"
    )


def run(args: Namespace) -> None:
    """Run ``harmonise``: remove site effects from a table's measures with ComBat, and write it."""
    from ...group.settings import TableSettings
    from ...group.spreadsheet import harmonise_file

    harmonise_file(TableSettings.of(args))
