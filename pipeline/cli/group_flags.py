"""The flags of the group level. Nothing heavy is imported."""

from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from ...algorithms.statistics.formulas import Formula, FormulaError
from ..console.status import Refusal, Status
from .arguments import number


def add_group_flags(group: Any) -> None:
    """Add the group level's flags to a parser or a group of arguments."""
    several = {"nargs": "+", "action": "extend", "default": []}
    group.add_argument(
        "--site-column",
        metavar="NAME",
        help="read each subject's site from this column of participants.tsv",
    )
    group.add_argument(
        "--group-column",
        metavar="NAME",
        help="compare the groups in this column of participants.tsv",
    )
    group.add_argument(
        "--model",
        type=_formula,
        metavar="FORMULA",
        help='fit this linear model, such as "group * age + sex", to every measure; its columns '
        "are those of participants.tsv and the tables of sessions",
    )
    group.add_argument(
        "--voxelwise",
        **several,
        type=_measure,
        metavar="MEASURE",
        help="also fit --model in each voxel of the template's white matter, to measures such as "
        "fa, md or adc; fa_acquired is FA without super-resolution",
    )
    group.add_argument(
        "--permutations",
        type=number(int, 0, 1_000_000),
        default=2000,
        metavar="N",
        help="permute people this many times for the model's tests along the tracts and in "
        "voxels; 0 leaves those out (default: %(default)s)",
    )
    group.add_argument(
        "--controls",
        type=_column_and_value,
        metavar="COLUMN=VALUE",
        help="fit reference ranges to these people, adjusted for --keep and --site-column, and "
        "give each scan z-scores",
    )
    group.add_argument(
        "--norms",
        type=Path,
        metavar="FILE",
        help="give each scan z-scores against the norms.json that an earlier run saved in group/",
    )
    group.add_argument(
        "--exclude-scans",
        type=Path,
        metavar="FILE",
        help="leave out the scans in the scan column of this table, as the group report saves it",
    )
    group.add_argument(
        "--keep",
        **several,
        metavar="COLUMN",
        help="preserve the effects of these covariates when harmonising, as the group's always "
        "is, and allow for them in the reference ranges",
    )
    add_missing_codes(group)
    group.add_argument(
        "--harmonise",
        "--harmonize",
        choices=["none", "combat", "rish"],
        default="none",
        help="remove site effects from the tract and region tables (combat) or from the images "
        "(rish) (default: %(default)s)",
    )
    group.add_argument(
        "--reference-site", metavar="SITE", help="leave this site as it is, and match the others"
    )
    group.add_argument(
        "--harmonisation-model",
        type=Path,
        metavar="FILE",
        help="apply the model that an earlier run saved in group/, without fitting",
    )
    group.add_argument(
        "--discriminant-tracts",
        **several,
        metavar="TRACT",
        help="fit the discriminant between groups to these tracts, chosen before seeing the "
        "data (default: all)",
    )


def add_missing_codes(parser: Any) -> None:
    """Add ``--missing-codes``, the numbers that stand for a missing value in covariates."""
    parser.add_argument(
        "--missing-codes",
        nargs="+",
        action="extend",
        default=[],
        type=_code,
        metavar="CODE",
        help="read these numbers as missing in the covariates, or none (default: codes such as "
        "999 and -999, where they lie far from the other values)",
    )


def _code(text: str) -> float:
    """Parse a code for a missing value. ``none`` becomes NaN, which equals no number."""
    try:
        return float("nan" if text.lower() == "none" else text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def _column_and_value(text: str) -> tuple[str, str]:
    column, _, value = (part.strip() for part in text.partition("="))
    if not (column and value):
        raise ArgumentTypeError(f"{text!r} names no column and value. Write it like group=control")
    return column, value


def _measure(text: str) -> str:
    from ...algorithms.dwi.measures import MEASURES

    if text.lower().removesuffix("_acquired") not in MEASURES:
        raise ArgumentTypeError(f"{text!r} is not one of {', '.join(MEASURES)}")
    return text.lower()


def _formula(text: str) -> Formula:
    try:
        return Formula.parse(text)
    except FormulaError as error:
        raise ArgumentTypeError(f'{error}. Write it like "group * age + sex"') from None


def check_group_flags(args: Namespace) -> None:
    """Raise `Refusal` if a group-level flag lacks another that it needs, or contradicts one."""
    harmonises = args.harmonise != "none"
    site = args.site_column
    faults = {
        "--harmonise needs --site-column": harmonises and not (site or args.harmonisation_model),
        "--keep needs --site-column or --controls": args.keep
        and not (site or args.harmonisation_model or args.controls),
        "--norms replaces --controls, so give one of them": args.norms and args.controls,
        "--controls cannot name the site's column": args.controls and args.controls[0] == site,
        "--reference-site needs --harmonise": args.reference_site and not harmonises,
        "--harmonisation-model needs --harmonise": args.harmonisation_model and not harmonises,
        "--discriminant-tracts needs --group-column": args.discriminant_tracts
        and not args.group_column,
        '--voxelwise needs --model, such as --model "group + age"': args.voxelwise
        and not args.model,
        "--voxelwise needs at least 20 --permutations": args.voxelwise and args.permutations < 20,
        "--keep cannot name the site's column": site in args.keep,
        "--site-column and --group-column must differ, since the site would be identical with the "
        "group": site and site == args.group_column,
    }
    if found := [fault for fault, holds in faults.items() if holds]:
        raise Refusal(Status.BAD_FLAGS, f"{'; '.join(found)}.")
