"""The figures of the group report. Each is narrow enough for a phone."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ...algorithms.statistics.agreement import limits_of_agreement
from ..wording import QUANTITIES, place

#: In inches.
WIDTH = 4.8
#: Up to this many people are drawn one by one, and more as a box. Chosen by hand.
_MAX_DOTS = 30

Samples = Mapping[str, np.ndarray]


def axis_of(measure: str) -> tuple[str, float]:
    """A measure's axis label, and the factor that converts its values to the label's unit."""
    return QUANTITIES[measure].heading, QUANTITIES[measure].factor


def quality_plot(label: str, by_site: Samples) -> Figure:
    """A plot of one quality metric's values (scans,), in a row for each site."""
    return _distributions({"": by_site}, label)


def tract_plot(measure: str, values: pd.DataFrame, groups: pd.Series | None) -> Figure:
    """A plot of one measure's values (people, tracts), with a colour for each group."""
    label, factor = axis_of(measure)
    parts = [("", values)] if groups is None else values.groupby(groups)
    series = {
        str(name): dict((factor * part).rename(columns=place).items()) for name, part in parts
    }
    return _distributions(series, f"{label}, raw")


def site_plot(measure: str, versions: Mapping[str, Samples]) -> Figure:
    """A plot of people's percent differences from the study's mean, in a row for each site.

    ``versions`` holds them by raw or harmonised, and then by site.
    """
    name = axis_of(measure)[0].partition(" (")[0]
    return _distributions(versions, f"{name} over all tracts (% from the study's mean)")


def bland_altman_plot(
    measure: str, grid: str, values: pd.DataFrame, reference: pd.DataFrame
) -> Figure:
    """A Bland-Altman plot of one measure in the scans against their reference scans.

    ``values`` and ``reference`` are (people, tracts), and each pair is a point. Lines mark the
    bias and the limits of agreement. ``grid`` names the scans' grid in the title.
    """
    label, factor = axis_of(measure)
    first, second = (factor * table.to_numpy().ravel() for table in (values, reference))
    paired = np.isfinite(first - second)
    mean = (first + second)[paired] / 2
    difference = (first - second)[paired]
    figure = Figure(figsize=(WIDTH, 3), layout="constrained")
    axes = figure.subplots()
    opacity = float(np.clip(20 / np.sqrt(len(mean)), 0.1, 0.8))
    axes.plot(mean, difference, ".", alpha=opacity, markersize=1 + 7 * opacity, markeredgewidth=0)
    axes.axhline(0, color="0.7", linewidth=0.8)
    if len(mean) > 1:
        for level, style in zip(limits_of_agreement(difference), (":", "-", ":"), strict=True):
            axes.axhline(level, color="C3", linestyle=style)
    axes.set(title=f"{label}, {grid} grid", xlabel="Mean of both", ylabel="Scan − reference")
    return figure


def _distributions(series: Mapping[str, Samples], title: str) -> Figure:
    """A horizontal dot plot of samples, with a box plot for any that is large.

    ``series`` holds arrays of values by the name of their colour in the legend, such as a group,
    and then by the name of their row, such as a tract.
    """
    rows = list(dict.fromkeys(row for samples in series.values() for row in samples))
    height = 0.75 + 0.3 * (len(series) > 1) + len(rows) * (0.12 + 0.1 * len(series))
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots()
    step = 0.8 / max(len(series), 1)
    for index, samples in enumerate(series.values()):
        for row, values in samples.items():
            position = rows.index(row) - 0.4 + step * (index + 0.5)
            _draw(axes, np.asarray(values, float), position, 0.8 * step, f"C{index}")
    axes.set_yticks(range(len(rows)), plain(rows, 40), size=8)
    axes.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    axes.locator_params("x", nbins=5)
    axes.grid(axis="x", color="0.9")
    figure.suptitle(title, size=10)
    if len(series) > 1:
        handles = [Patch(color=f"C{index}") for index in range(len(series))]
        figure.legend(
            handles, plain(list(series)), loc="outside lower center", ncols=3, frameon=False
        )
    return figure


def _draw(axes: Axes, values: np.ndarray, place: float, height: float, colour: str) -> None:
    values = values[np.isfinite(values)]
    if len(values) <= _MAX_DOTS:
        axes.plot(values, np.full(len(values), place), ".", color=colour, alpha=0.7)
        return
    line = {"color": colour}
    axes.boxplot(
        values,
        positions=[place],
        widths=height,
        orientation="horizontal",
        manage_ticks=False,
        showcaps=False,
        boxprops=line,
        whiskerprops=line,
        medianprops=line,
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": colour},
    )


def plain(labels: Sequence[str], length: int = 36) -> list[str]:
    """A user's labels cut to ``length``, and escaped so that Matplotlib reads no mathematics."""
    return [str(label)[:length].replace("$", r"\$") for label in labels]
