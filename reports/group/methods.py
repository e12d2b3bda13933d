"""The methods paragraph of a group report, with the references that it cites."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from ...algorithms.errors import listed
from ...outputs.record import ProcessingRecord
from .voxel_section import RATE

if TYPE_CHECKING:
    from .page import GroupResults

#: So many protocols are named, and so many steps that only some scans had.
_MOST_TOLD = 8
_REFERENCES = (
    "Beer JC et al. (2020). Longitudinal ComBat: a method for harmonizing longitudinal "
    "multi-scanner imaging data. NeuroImage 220:117129.",
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. J R Stat Soc B 57:289-300.",
    "Bland JM, Altman DG (1986). Statistical methods for assessing agreement between two methods "
    "of clinical measurement. Lancet 327:307-310.",
    "Fortin JP et al. (2017). Harmonization of multi-site diffusion tensor imaging data. "
    "NeuroImage 161:149-170.",
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "J Bus Econ Stat 1:292-298.",
    "Johnson WE, Li C, Rabinovic A (2007). Adjusting batch effects in microarray expression data "
    "using empirical Bayes methods. Biostatistics 8:118-127.",
    "Mirzaalian H et al. (2016). Inter-site and inter-scanner diffusion MRI data harmonization. "
    "NeuroImage 135:311-323.",
    "Shrout PE, Fleiss JL (1979). Intraclass correlations: uses in assessing rater reliability. "
    "Psychol Bull 86:420-428.",
    "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of "
    "smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44:83-98.",
    "Winkler AM et al. (2015). Multi-level block permutation. NeuroImage 123:253-268.",
)


def group_methods(results: "GroupResults") -> tuple[list[str], list[str]]:
    """The group report's methods text on processing and on statistics, and its references."""
    paragraphs = [" ".join(_processing(results)), " ".join(_statistics(results))]
    known = [*_REFERENCES, *(each for record in results.records for each in record.references)]
    return list(filter(None, paragraphs)), cited(paragraphs, known)


def _processing(results: "GroupResults") -> Iterator[str]:
    """Yield the sentences of the group report's methods on the scans and their processing.

    Steps that only some scans had are put in brackets.
    """
    records: Sequence[ProcessingRecord] = results.records
    sites = results.participants[results.site].nunique() if results.site else 0
    yield (
        f"The analysis included {len(results.tables['quality'])} scans of "
        f"{len(results.participants)} people{f' from {sites} sites' * (sites > 1)}."
    )
    if left_out := len(results.tables["left_out"]):
        yield f"A further {left_out} {'was' if left_out == 1 else 'were'} left out."
    if not records:
        return
    versions = sorted({record.versions.get("ulfdmri", "") for record in records} - {""})
    yield f"The scans were processed with ulfdmri {listed(versions)}".strip() + "."
    if protocols := sorted({str(record.acquisition) for record in records if record.acquisition}):
        yield f"They were acquired as follows: {'; '.join(protocols[:_MOST_TOLD])}."
    # Sentences that differ only in their numbers are told once.
    counts = Counter(
        text for record in records for text in record.methods if "ulfdmri" not in text
    )
    partly = {re.sub(r"\d+", "", text): text for text, n in counts.items() if n < len(records)}
    yield from (
        re.sub("^The scan ", "Each scan ", text) for text, n in counts.items() if n >= len(records)
    )
    if partly:
        yield f"[In some scans only: {' '.join(list(partly.values())[:_MOST_TOLD])}]"


def _statistics(results: "GroupResults") -> Iterator[str]:
    tables, model = results.tables, results.model
    if results.harmonisation != "none":
        yield from _harmonisation(results)
    if results.group:
        within = " within sites" if results.site else ""
        yield (
            f"The groups ({results.group}) were compared by two-tailed rank-sum tests{within}, on "
            "each person's mean."
        )
    if model:
        repeats = ", with a random intercept for each person" if model.repeats else ""
        yield (
            "Each tract's and region's measures were fitted by a linear model with the terms "
            f"{model.formula}{repeats}."
        )
    if results.group or model:
        yield (
            "The false discovery rate was held at 5% over the tracts, or the regions, of each "
            "measure (Benjamini 1995)."
        )
    if model and (len(model.along) or results.voxel_maps):
        places = ["at each node along the tracts"] * bool(len(model.along))
        places += ["in each 2 mm voxel of the template's white matter"] * bool(results.voxel_maps)
        yield (
            f"The same model was fitted to unharmonised values {' and '.join(places)}. The "
            f"family-wise error was held at {RATE:.0%} by {model.permutations} permutations and "
            "sign flips of the residuals (Freedman 1983), of whole people"
            f"{' within their sites' if results.site else ''} (Winkler 2015)."
        )
    if maps := results.voxel_maps:
        grids = dict.fromkeys(
            f"{each.measure_name} from the {each.scan_grid} grid" for each in maps
        )
        yield (
            f"The voxelwise tests took {listed(list(grids))}, without smoothing. They were "
            "two-sided, with threshold-free cluster enhancement (E = 0.5, H = 2, voxels joined by "
            "faces; Smith 2009), and were not corrected over measures or terms."
        )
        if any(each.scan_grid == "fine" for each in maps):
            yield "On the fine grid, detail finer than the acquired voxels is inferred."
    if "deviations" in tables:
        yield "Each scan's measures were expressed as z-scores against the controls' ranges."
    if "changes" in tables:
        yield "Each person's change from their first visit was given a 95% interval."
    if "retest" in tables:
        yield "Repeatability was measured as ICC(1,1) (Shrout 1979)."
    if "agreement" in tables or "region_agreement" in tables:
        yield (
            "Agreement with the reference scans was measured as ICC(2,1) (Shrout 1979) and by "
            "limits of agreement (Bland 1986)."
        )


def _harmonisation(results: "GroupResults") -> Iterator[str]:
    if results.harmonisation == "combat":
        yield "Site effects were removed from the measures by ComBat (Johnson 2007, Fortin 2017)."
        if results.model.repeats if results.model else "retest" in results.tables:
            yield "People with several visits had a random intercept in it (Beer 2020)."
    else:
        yield (
            "Site effects were removed from the series by their rotation-invariant harmonic "
            "features (Mirzaalian 2016), and the tracts were measured again."
        )
    if results.reference_site:
        yield f"The reference site was {results.reference_site}."
    if results.covariates:
        yield f"The effects of {' and '.join(results.covariates)} were kept."


def cited(texts: Sequence[str], references: Iterable[str]) -> list[str]:
    """The references, sorted, whose first author and year the texts name, as ``Smith 2009``."""
    named = set(re.findall(r"([^\W\d][\w'-]+) (\d{4})\b", " ".join(texts)))
    return [
        reference
        for reference in sorted(set(references))
        if any(reference.startswith(f"{name} ") and year in reference for name, year in named)
    ]
