"""The files that flags name. They are checked before any scan is processed."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...algorithms.dwi.fsl_tables import read_table
from ...algorithms.registration.atlas import load_atlas
from ...algorithms.tracts.definitions import definition_files, load_definitions
from ...workflows.settings import Settings
from ..bids.anatomy import CONTRASTS
from ..bids.parcellations import find_parcellations
from ..bids.provenance import digest
from ..bids.reference import check_reference_folder
from ..bids.templates import find_output_space
from .calibrations import check_calibrations


def resolve_settings(args: Namespace) -> tuple[Settings, str]:
    """Build the `Settings` from the parsed flags, and check the files that they name.

    Also returns a SHA-256 digest of the settings and of the files that all scans depend on.
    """
    values: dict[str, Any] = {each.name: getattr(args, each.name, ()) for each in fields(Settings)}
    values["response"] = args.response and tuple(args.response)
    values["upsampling_table"] = args.upsampling_table and tuple(args.upsampling_table)
    templates = (name for name in args.output_spaces if name not in CONTRASTS)
    values["output_spaces"] = tuple(dict.fromkeys(map(find_output_space, templates)))
    values["anatomical_spaces"] = tuple(name for name in CONTRASTS if name in args.output_spaces)
    values["calibration"] = tuple(dict.fromkeys(args.calibration))
    values["microstructure"] = tuple(dict.fromkeys(args.microstructure))
    values["parcellation"] = find_parcellations(args.parcellation)
    settings = Settings(**values)

    if settings.reference:
        check_reference_folder(settings.reference, args.output_dir)
    check_calibrations(settings.calibration)
    if settings.atlas:
        load_atlas(settings.atlas)
    for model, path in settings.own_weights.items():
        model.read(path)
    if settings.upsampling_table:
        read_table(*settings.upsampling_table)
    if settings.bundles:
        # A mask's file name is its tract's name.
        values["bundles"] = [bundle.label for bundle in load_definitions(settings.bundles)]
    # A file's content matters, and not where it is mounted.
    values = {name: isinstance(value, Path) or value for name, value in values.items()}
    values |= {
        "output_spaces": args.output_spaces,
        "upsampling_table": bool(args.upsampling_table),
        # Each scan depends on its own alone, so that a new site's leaves the others up to date.
        "calibration": None,
        "lesion_masks": None,
        "brain_masks": None,
        "parcellation": [each.label for each in settings.parcellation],
    }
    return settings, digest(named_files(settings), repr(values))


def named_files(settings: Settings) -> list[Path]:
    """The files that the settings name and that every scan's results depend on.

    They are templates, the atlas, weights, the upsampling table, parcellations, and bundle
    definitions with the files that those name.
    """
    files = [path for space in settings.output_spaces for path in (space.image, space.mask)]
    files += [settings.atlas, *settings.own_weights.values()]
    files += settings.upsampling_table or ()
    files += [path for each in settings.parcellation for path in (each.image, each.table)]
    if settings.bundles:
        files += definition_files(settings.bundles, load_definitions(settings.bundles))
    return [path for path in files if path]
