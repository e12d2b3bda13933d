"""The group report. Its figures sum people up, so it stays small however many there are."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from ...algorithms.statistics.outliers import MIN_PEERS
from ...outputs import verdict
from ...outputs.identity import ScanId
from ...outputs.names import GROUP_FIGURE
from ...outputs.record import ProcessingRecord
from ..pages import embedded, render
from ..regions import matrix_figure
from ..wording import QUANTITIES, comparison_row, group_row
from . import plots
from .methods import group_methods
from .model_section import ModelResults
from .people import MOST_PEOPLE
from .voxel_section import VoxelMap

#: Adjusted p-values below this are listed as findings. The conventional false discovery rate.
DISCOVERY_RATE = 0.05
#: The report lists this many outliers, and the table all. Chosen by hand.
MAX_OUTLIERS = 500
_SCAN_METRICS = ("snr_b0", "motion_mean_mm", "white_matter_fa", "tracts_found", "warnings")


@dataclass(frozen=True)
class Card:
    """A scan's card in the group report: its quality verdict and the main ``reason`` for it.

    ``picture`` is the path of its thumbnail, if it has one.
    """

    scan: ScanId
    verdict: str
    reason: str = ""
    picture: Path | None = None

    @property
    def thumbnail(self) -> str | None:
        """The scan's picture as a data URL for an HTML image, or None if there is no file."""
        return embedded(self.picture) if self.picture and self.picture.is_file() else None


@dataclass
class GroupResults:
    """The content of the group report. ``tables`` are by name, as they are written.

    ``participants`` has a row for each subject, with any ``site``, ``group`` and covariate
    columns. ``processing`` counts the scans of each protocol and set of methods. ``drawn`` has the
    values to plot (people, tracts or regions) by measure, and ``pairs`` such values with the
    reference scans', by measure and grid. ``deviations`` are people's percent differences from the
    study's mean, by measure, by raw or harmonised, and by site. ``saved_model`` says whether
    harmonisation used an earlier fit.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    participants: pd.DataFrame
    site: str | None
    group: str | None
    covariates: list[str]
    harmonisation: str
    reference_site: str | None
    saved_model: bool
    processing: Mapping[tuple[str, str], int]
    version: str
    drawn: dict[str, pd.DataFrame] = field(default_factory=dict)
    deviations: dict[str, dict[str, dict[str, np.ndarray]]] = field(default_factory=dict)
    pairs: dict[tuple[str, str], tuple[pd.DataFrame, pd.DataFrame]] = field(default_factory=dict)
    #: The covariates that harmonisation kept as smooth curves.
    smooth: list[str] = field(default_factory=list)
    cards: list[Card] = field(default_factory=list)
    model: ModelResults | None = None
    people: list[dict[str, Any]] = field(default_factory=list)
    #: The mean counts of streamlines (R, R), by parcellation.
    connectomes: dict[str, np.ndarray] = field(default_factory=dict)
    voxel_maps: list[VoxelMap] = field(default_factory=list)
    #: The processing records of the scans that have one.
    records: list[ProcessingRecord] = field(default_factory=list)
    #: Whether the scans' own reports and images stayed at their sites.
    pooled: bool = False


def group_page(results: GroupResults, descriptions: Mapping[str, str], folder: Path) -> str:
    """The group report's HTML. Its figures are also written to ``folder``, as SVG files.

    ``descriptions`` say what each table holds.
    """
    tables = results.tables
    quality = results.tables["quality"]
    flagged = tables["outliers"].groupby("scan").size()
    scans = quality[["participant_id", "scan", *results.participants]].assign(
        outliers=quality.scan.map(flagged).fillna(0).astype(int)
    )
    # A scan of version 0.1.0 has no verdict, and comes last.
    cards = sorted(
        results.cards,
        key=lambda card: ([*verdict.VERDICTS[::-1], card.verdict].index(card.verdict), card.scan),
    )
    # A study with no tracts is summed up by its regions.
    effects = tables.get("site_effects", tables.get("region_site_effects"))
    tests = tables.get("group_tests", tables.get("region_tests"))
    agreement = tables.get("agreement", tables.get("region_agreement"))
    return render(
        "group.html",
        results=results,
        files={name: text for name, text in descriptions.items() if name in tables},
        cards=cards,
        people=results.people,
        most_people=MOST_PEOPLE,
        verdicts=Counter(card.verdict for card in cards),
        rate=DISCOVERY_RATE,
        min_peers=MIN_PEERS,
        cohort=_cohort(results),
        figures={
            section: [_saved(section, title, figure, folder) for title, figure in figures]
            for section, figures in _figures(results).items()
        },
        clusters=_rows(tables.get("model_clusters", pd.DataFrame()).head(MAX_OUTLIERS)),
        methods=group_methods(results),
        left_out=_rows(tables["left_out"]),
        outliers=_rows(tables["outliers"].head(MAX_OUTLIERS)),
        scans=_rows(scans.join(quality.filter(_SCAN_METRICS))),
        site_effects=_site_effects(effects) if effects is not None else [],
        tests=_tests(tests) if tests is not None else None,
        discriminant=_rows(tables.get("discriminant", pd.DataFrame())),
        findings=_rows(results.model.findings.head(MAX_OUTLIERS)) if results.model else [],
        retest=_retest(tables["retest"]) if "retest" in tables else [],
        agreement=_agreement(agreement, across_tracts=True) if agreement is not None else [],
        tract_agreement=_agreement(agreement, across_tracts=False)
        if agreement is not None
        else [],
        voxelwise=_voxelwise(tables["reference"]) if "reference" in tables else [],
    )


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows as dictionaries, formatted for the group report.

    The scan, tract and region columns come first, so that they stay in view.
    """
    columns = sorted(table, key=lambda name: name not in ("scan", "tract", "region"))
    return [group_row(row) for row in table[columns].to_dict("records")]


def _kind(table: pd.DataFrame) -> str:
    return "region" if "region" in table else "tract"


def _cohort(results: GroupResults) -> list[dict[str, Any]]:
    columns = [name for name in (results.site, results.group) if name]
    if not columns:
        return []
    counts = results.participants.groupby(columns, dropna=False).size()
    return _rows(counts.rename("number of subjects").reset_index())


def _figures(results: GroupResults) -> dict[str, list[tuple[str, Figure]]]:
    """Draw the group report's figures, as (title, figure) pairs by the name of their section."""
    quality = results.tables["quality"]
    sites = quality[results.site].fillna("n/a") if results.site else np.full(len(quality), "all")
    groups = results.participants[results.group] if results.group else None
    modelled: dict[str, list[tuple[str, Figure]]] = {"effects": [], "courses": [], "stretches": []}
    for section, title, figure in results.model.figures() if results.model else ():
        modelled[section].append((title, figure))
    return modelled | {
        "quality": [
            (
                metric.label,
                plots.quality_plot(
                    metric.label, dict(list((metric.factor * quality[name]).groupby(sites)))
                ),
            )
            for name, metric in verdict.METRICS.items()
            if name in quality and quality[name].notna().any()
        ],
        "tracts": [
            (f"{name} of each tract", plots.tract_plot(name, values, groups))
            for name, values in results.drawn.items()
        ],
        "voxels": [(each.title, each.figure()) for each in results.voxel_maps],
        "connectomes": [
            (label, matrix_figure(counts)) for label, counts in results.connectomes.items()
        ],
        "sites": [
            (f"{name} by site", plots.site_plot(name, versions))
            for name, versions in results.deviations.items()
        ],
        "agreement": [
            (f"Bland-Altman plot of {name}", plots.bland_altman_plot(name, grid, *pair))
            for (name, grid), pair in sorted(results.pairs.items())
        ],
    }


def _saved(section: str, title: str, figure: Figure, folder: Path) -> dict[str, str]:
    """Write a figure into ``folder`` as SVG, under an unused name from its section and title.

    Returns its ``title``, its ``file`` name, and as ``source`` a data URL that embeds it.
    """
    folder.mkdir(exist_ok=True)
    label = section + "".join(map(str.capitalize, re.findall(r"[A-Za-z0-9]+", title)))[:80]
    names = (GROUP_FIGURE(desc=f"{label}{number or ''}") for number in count())
    path = next(folder / name for name in names if not (folder / name).exists())
    # Text stays text, so that it can be edited, and the same figure gives the same bytes.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "ulfdmri"}):
        figure.savefig(path, dpi=200, metadata={"Date": None, "Creator": None})
    return {"title": title, "file": path.name, "source": embedded(path)}


def _site_effects(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = []
    for measure, own in table.groupby("measure", sort=False):
        row = {"measure": measure}
        for name in (name for name in ("raw", "harmonised") if f"p_{name}" in own):
            p = own[f"p_{name}"]
            row[f"median η², {name}"] = own[f"eta_squared_{name}"].dropna().median()
            row[f"{_kind(table)}s with p < 0.05, {name}"] = f"{(p < 0.05).sum()} of {p.count()}"
        rows.append(group_row(row))
    return rows


def _tests(table: pd.DataFrame) -> dict[str, Any]:
    """Summarise the table of rank-sum tests between groups for the report.

    ``counts`` has each analysis's number of tests and findings. ``analysis`` names the last one,
    which allows for the most. Its rows with q below 0.05 are ``found``, and its remaining rows of
    FA, MD and ADC are ``others``.
    """
    found = table.assign(found=table.q < DISCOVERY_RATE).groupby("analysis", sort=False)
    counts = found.agg(tests=("q", "count"), findings=("found", "sum")).reset_index()
    analysis = table.analysis.iloc[-1]
    final = table[table.analysis == analysis].drop(columns="analysis").sort_values(["q", "p"])
    first = [_kind(table), "hemisphere", "measure", "grid", "q", "p"]
    final = final[[*first, *final.columns.drop(first)]]
    return {
        "analysis": analysis,
        "counts": _rows(counts),
        "found": _rows(final[final.q < DISCOVERY_RATE]),
        "others": _rows(
            final[~(final.q < DISCOVERY_RATE) & final.measure.isin(["fa", "md", "adc"])]
        ),
    }


def _retest(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            **group_row({"measure": measure}),
            "subjects": own.subjects.max(),
            "median ICC": own.icc.median(),
            "lowest": own.icc.min(),
            "highest": own.icc.max(),
            "median SD within a person (%)": own.within_percent.median(),
        }
        for measure, own in table.groupby("measure", sort=False)
    ]


def _agreement(table: pd.DataFrame, across_tracts: bool) -> list[dict[str, Any]]:
    def with_interval(row: dict[str, Any], name: str) -> str:
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        return f"{row[name]:.2f}" + (f" ({low:.2f} to {high:.2f})" if np.isfinite(low) else "")

    def shown(row: dict[str, Any]) -> dict[str, Any]:
        names = [_kind(table), "hemisphere"] * (not across_tracts)
        limits = (QUANTITIES[row["measure"]].text(row[f"limit_{end}"]) for end in ("low", "high"))
        return group_row(
            {name: row[name] for name in (*names, "measure", "grid", "subjects", "pairs")}
        ) | {
            "ICC": with_interval(row, "icc"),
            "z-scored ICC": with_interval(row, "icc_z"),
            "bias": f"{row['bias_percent']:+.1f}%",
            "limits of agreement": " to ".join(limits),
        }

    chosen = table[(table[_kind(table)] == "all") == across_tracts]
    return list(map(shown, chosen.to_dict("records")))


def _voxelwise(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The report's rows on voxelwise agreement with the reference scans, one for each metric.

    A value is the median over people of each person's mean over their scans.
    """
    people = table.groupby(["metric", "participant_id"], sort=False).mean(numeric_only=True)
    medians = people.groupby("metric", sort=False).median()
    return [comparison_row(*row) for row in medians.itertuples()]
