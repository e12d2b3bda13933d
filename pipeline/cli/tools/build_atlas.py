"""Fit the atlas for registration and Beta-DSW to a BIDS cohort."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from ....algorithms.errors import InputError, ProcessingError, warn
from ....algorithms.io.atomic import staged
from .cohort import without
from .common import protect_inputs

if TYPE_CHECKING:
    from ....algorithms.bias.cohort import AtlasStatistics
    from ....algorithms.registration.atlas import Atlas
    from ...bids.dataset import Series


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``build-atlas``."""
    parser.add_argument(
        "bids_dir", type=Path, metavar="BIDS_DIR", help="read the cohort from this dataset"
    )
    parser.add_argument(
        "out", type=Path, metavar="OUT.safetensors", help="write the atlas here, for --atlas"
    )
    parser.add_argument(
        "--participant-label",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="use only these subjects (default: all)",
    )
    parser.add_argument(
        "--exclude",
        nargs="+",
        default=[],
        metavar="NAME",
        help="leave out these subjects or scans, such as sub-01 or sub-02_run-1",
    )
    template = parser.add_mutually_exclusive_group()
    template.add_argument(
        "--template",
        metavar="NAME",
        help="build the atlas in this fetched TemplateFlow template with tissue maps, such as "
        "MNI152NLin2009cAsym or MNIInfant:cohort-2 (default: the shipped MNI152 2009a)",
    )
    template.add_argument(
        "--tissue-maps",
        type=Path,
        nargs=2,
        metavar=("WM", "GM"),
        help="build the atlas on these white and grey matter probability maps",
    )
    parser.add_argument(
        "--peaks",
        type=Path,
        metavar="FILE",
        help="shrink a small cohort toward these fibre peaks of a population, in the template",
    )


def run(args: Namespace) -> None:
    """Fit an atlas to the cohort's usable scans, and save it."""
    from ....algorithms.bias.population import read_population
    from ....algorithms.bias.priors import fit_atlas
    from ....algorithms.registration.spaces import shares_atlas_space
    from ...bids.dataset import find_series

    cohort = without(find_series(args.bids_dir, args.participant_label), args.exclude)
    white, grey = args.tissue_maps or _tissue_maps(args.template)
    protect_inputs(args.out, white, grey, args.peaks, *(i for s in cohort for i in s.images))
    in_mni = not args.tissue_maps and (not args.template or shares_atlas_space(args.template))
    population = read_population(white, grey, args.peaks, in_mni)
    with staged(args.out) as path:
        fit_atlas(_heads(cohort, population.as_atlas()), population).save(path)


def _tissue_maps(template: str | None) -> list[Path]:
    from ....algorithms import mni152
    from ...bids.templates import find_tissue_maps

    return find_tissue_maps(template) if template else [mni152.WHITE_MATTER, mni152.GREY_MATTER]


def _heads(cohort: list["Series"], target: "Atlas") -> Iterator["AtlasStatistics"]:
    from ....algorithms.bias.cohort import subject_statistics

    for subject, scans in groupby(cohort, key=lambda series: series.subject):
        repeats = []
        for series in scans:
            try:
                repeats.append(_statistics(series, target))
            except (InputError, ProcessingError) as error:
                warn(f"{series.name} was left out of the atlas. {error}")
        print(f"{subject}: {len(repeats)} scan{'s' * (len(repeats) != 1)} used", flush=True)
        if repeats:
            yield subject_statistics(repeats)


def _statistics(series: "Series", target: "Atlas") -> "AtlasStatistics":
    from ....algorithms.bias.cohort import scan_statistics
    from ....algorithms.preprocess.flattening import flatten
    from ....algorithms.preprocess.gradient_check import check_table
    from ....algorithms.preprocess.mask import brain_mask
    from ....algorithms.preprocess.motion.methods import MOTION
    from ....algorithms.registration.contrast import at_atlas_resolution
    from ...bids.field_strength import detect_field

    scan = series.read()
    if not scan.gradients.determines_tensor:
        raise ProcessingError("A tensor needs 6 well spread directions.")
    scan, mask = at_atlas_resolution(scan, brain_mask(scan))
    scan = MOTION.methods["affine"](scan, mask).apply(scan)
    mask = brain_mask(scan)
    if detect_field(series.sidecars()[0]).method == "ulf":
        warn(f"{series.name} is an ultra-low-field scan, so its bias field was first removed.")
        scan = flatten(scan, mask)
    if fault := check_table(scan, mask).fault:
        raise ProcessingError(f"Its gradient table seems wrong: {fault}.")
    return scan_statistics(scan, mask, target)
