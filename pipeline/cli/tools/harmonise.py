"""Remove the site's effect from a table's measures with ComBat."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    columns: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    parser.add_argument(
        "table", type=Path, metavar="IN.tsv", help="one row per scan, or per scan and tract"
    )
    parser.add_argument(
        "out", type=Path, metavar="OUT.tsv", help="the same, harmonised; raw copies end in _raw"
    )
    parser.add_argument("--site-column", metavar="NAME", help="needed unless --model is given")
    parser.add_argument("--keep", **columns, help="covariates whose effect stays, such as age")
    parser.add_argument("--ignore", **columns, help="columns to pass through and not to use")
    parser.add_argument("--subject-column", metavar="NAME", help="default: such as participant_id")
    parser.add_argument(
        "--feature-columns",
        **columns,
        help="columns that say what a row measures, besides such as tract and hemisphere",
    )
    parser.add_argument(
        "--reference-site", metavar="SITE", help="leave this site as it is, and match the others"
    )
    model = parser.add_mutually_exclusive_group()
    model.add_argument("--save-model", type=Path, metavar="FILE", help="save the fit as JSON")
    model.add_argument(
        "--model", type=Path, metavar="FILE", help="apply a saved model, without fitting"
    )


def run(args: Namespace) -> None:
    from ...group.spreadsheet import harmonise_file

    harmonise_file(args)
