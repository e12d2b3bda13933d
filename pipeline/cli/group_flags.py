"""The flags of the group level. Nothing heavy is imported."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..console.status import Refusal, Status


def add_group_flags(group: Any) -> None:
    several = {"nargs": "+", "action": "extend", "default": []}
    group.add_argument("--site-column", metavar="NAME", help="of participants.tsv: the site")
    group.add_argument(
        "--group-column", metavar="NAME", help="of participants.tsv: the groups to compare"
    )
    group.add_argument(
        "--keep",
        **several,
        metavar="COLUMN",
        help="covariates whose effect harmonisation keeps, as it does the group's",
    )
    group.add_argument(
        "--harmonise",
        "--harmonize",
        choices=["none", "combat", "rish"],
        default="none",
        help="combat acts on the tract table, rish on the images (default: %(default)s)",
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
        help="tracts, chosen beforehand, from which groups are warned apart (default: all)",
    )


def check_group_flags(args: Namespace) -> None:
    """Refuse a flag that would have no effect, or that contradicts another."""
    harmonises, site = args.harmonise != "none", args.site_column
    faults = {
        "--harmonise needs --site-column": harmonises and not (site or args.harmonisation_model),
        "--keep needs --site-column": args.keep and not (site or args.harmonisation_model),
        "--reference-site needs --harmonise": args.reference_site and not harmonises,
        "--harmonisation-model needs --harmonise": args.harmonisation_model and not harmonises,
        "--discriminant-tracts needs --group-column": args.discriminant_tracts
        and not args.group_column,
        "--keep cannot name the site's column": site in args.keep,
        "--site-column and --group-column must differ, since the site would be identical with the "
        "group": site and site == args.group_column,
    }
    if found := [fault for fault, holds in faults.items() if holds]:
        raise Refusal(Status.BAD_FLAGS, f"{'; '.join(found)}.")
