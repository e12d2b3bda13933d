"""Fit the atlas for registration, Beta-DSW and the tract measures to a BIDS cohort."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ....algorithms.errors import InputError, ProcessingError, listed, warn
from ....algorithms.io.atomic import staged
from .cohort import by_subject, without
from .common import protect_inputs

if TYPE_CHECKING:
    import numpy as np

    from ....algorithms.bias.cohort import AtlasStatistics
    from ....algorithms.dwi.scan import Scan
    from ....algorithms.registration.atlas import Atlas, BundleMap
    from ....algorithms.tracts.regions import Definition
    from ...bids.series import Series


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``build-atlas``, which fits an atlas to a BIDS cohort."""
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
    template.add_argument(
        "--priors",
        type=Path,
        metavar="ATLAS",
        help="keep this atlas's priors, and fit only the bundles' population maps",
    )
    template.add_argument(
        "--extend",
        type=Path,
        metavar="ATLAS",
        help="keep this atlas whole, and add the smooth pattern of diffusivity that "
        "self-calibrate allows for; this needs high-field scans",
    )
    parser.add_argument(
        "--bundles",
        type=Path,
        metavar="FILE",
        help="fit population maps of these definitions, as the app's --bundles takes them "
        "(default: the shipped ones)",
    )
    parser.add_argument(
        "--peaks",
        type=Path,
        metavar="FILE",
        help="shrink a small cohort toward these fibre peaks of a population, in the template",
    )


def run(args: Namespace) -> None:
    """Run ``build-atlas``: fit tissue priors and bundle maps to a cohort, and save the atlas.

    With ``--extend``, only a pattern of diffusivity is added to an existing atlas.
    """
    from ....algorithms.registration.atlas import load_atlas
    from ....algorithms.tracts.definitions import load_definitions
    from ...bids.dataset import find_series

    if args.priors and args.peaks:
        raise InputError("--peaks", "it shapes the priors, which --priors keeps", "Give only one")
    if args.extend and (args.peaks or args.bundles):
        cause = "it keeps the priors and the bundles' maps"
        raise InputError("--extend", cause, "Leave out --peaks and --bundles")
    cohort = without(find_series(args.bids_dir, args.participant_label), args.exclude)
    inputs = [args.priors, args.extend, args.peaks, args.bundles, *(args.tissue_maps or [])]
    protect_inputs(args.out, *inputs, *(image for series in cohort for image in series.images))
    definitions = load_definitions(args.bundles)
    with staged(args.out) as path:
        if args.extend:
            _with_pattern(load_atlas(args.extend), cohort).save(path)
            return
        atlas, cohort = (load_atlas(args.priors), cohort) if args.priors else _priors(args, cohort)
        replace(atlas, bundles=_bundle_maps(cohort, atlas, definitions)).save(path)


def _priors(args: Namespace, cohort: list["Series"]) -> tuple["Atlas", list["Series"]]:
    """Fit an atlas's priors, without bundle maps, and return it with the scans that were usable.

    ``args`` names the template or the tissue maps to build it on.
    """
    from ....algorithms.bias.cohort import subject_statistics
    from ....algorithms.bias.population import read_population
    from ....algorithms.bias.priors import fit_atlas
    from ....algorithms.registration.spaces import shares_atlas_space

    white, grey = args.tissue_maps or _tissue_maps(args.template)
    protect_inputs(args.out, white, grey)
    in_mni = not args.tissue_maps and (not args.template or shares_atlas_space(args.template))
    population = read_population(white, grey, args.peaks, in_mni)
    used = []
    target = population.as_atlas()

    def statistics(series: "Series") -> "AtlasStatistics":
        found = _statistics(series, target)
        used.append(series)
        return found

    heads = (subject_statistics(own) for _, own in by_subject(cohort, statistics, "the atlas"))
    return fit_atlas(heads, population), used


def _bundle_maps(
    cohort: list["Series"], atlas: "Atlas", definitions: list["Definition"]
) -> Mapping[str, "BundleMap"]:
    from ....algorithms.tracts import population

    def densities(series: "Series") -> population.Densities:
        return population.scan_densities(*_prepared(series, coarse=False), atlas, definitions)

    subjects = by_subject(cohort, densities, "the bundles' maps")
    heads = (population.mean_densities(own) for _, own in subjects)
    maps = population.fit_bundle_maps(population.mean_densities(heads), definitions, atlas)
    if missing := [bundle.label for bundle in definitions if bundle.digest not in maps]:
        warn(
            f"No scan showed {listed(missing)}, so the atlas has no population map for them. "
            "They will be measured along each scan's own streamlines."
        )
    return maps


def _with_pattern(atlas: "Atlas", cohort: list["Series"]) -> "Atlas":
    from ....algorithms.calibration.heads import HeadReading, diffusivity_pattern
    from ...bids.field_strength import detect_field

    def reading(series: "Series") -> HeadReading:
        if detect_field(series.sidecars()[0]).method == "ulf":
            raise ProcessingError("At ultra-low field, its shading would pass for anatomy.")
        return HeadReading.of(*_prepared(series, coarse=True), atlas)

    if not (heads := [own for _, own in by_subject(cohort, reading, "the pattern")]):
        raise ProcessingError("No scan could be used, so there is no pattern.")
    return replace(atlas, diffusivity=diffusivity_pattern(heads, atlas))


def _tissue_maps(template: str | None) -> list[Path]:
    from ....algorithms import mni152
    from ...bids.templates import find_tissue_maps

    return find_tissue_maps(template) if template else [mni152.WHITE_MATTER, mni152.GREY_MATTER]


def _statistics(series: "Series", target: "Atlas") -> "AtlasStatistics":
    from ....algorithms.bias.cohort import scan_statistics

    return scan_statistics(*_prepared(series, coarse=True), target)


def _prepared(series: "Series", coarse: bool) -> tuple["Scan", "np.ndarray"]:
    """Read a series and correct its motion. Returns the scan and its brain mask (X, Y, Z).

    With ``coarse``, both are cropped to the head and no sharper than the atlas. An ultra-low-field
    scan also loses its bias field. Raises `ProcessingError` if the gradient table seems wrong or
    determines no tensor.
    """
    from ....algorithms.preprocess.flattening import flatten
    from ....algorithms.preprocess.gradient_check import check_table
    from ....algorithms.preprocess.mask import brain_mask
    from ....algorithms.preprocess.motion.methods import MOTION
    from ....algorithms.registration.contrast import at_atlas_resolution
    from ...bids.field_strength import detect_field

    scan = series.read()
    if not scan.gradients.determines_tensor:
        raise ProcessingError("A tensor needs 6 well spread directions.")
    mask = brain_mask(scan)
    if coarse:
        scan, mask = at_atlas_resolution(scan, mask)
    scan = MOTION.methods["affine"](scan, mask).apply(scan)
    mask = brain_mask(scan)
    if detect_field(series.sidecars()[0]).method == "ulf":
        warn(f"{series.name} is an ultra-low-field scan, so its bias field was first removed.")
        scan = flatten(scan, mask)
    if fault := check_table(scan, mask).fault:
        raise ProcessingError(f"Its gradient table seems wrong: {fault}.")
    return scan, mask
