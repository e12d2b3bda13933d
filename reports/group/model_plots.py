"""The figures of ``--model``: effects by tract, people's courses, and effects along the tracts."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..wording import place
from .plots import WIDTH, axis_of, plain

#: A finding has an adjusted p below this.
RATE = 0.05
#: At most this many people's lines are drawn. Chosen by hand.
_MOST_LINES = 300


def effects_plot(measure: str, term: str, rows: pd.DataFrame) -> Figure:
    """A forest plot of one model term's effect on a measure, in each tract or region.

    ``rows`` has each one's ``label``, ``estimate``, ``ci_low``, ``ci_high`` and ``q``. Those with
    q below 0.05 are filled and red.
    """
    name, factor = axis_of(measure)
    figure = Figure(figsize=(WIDTH, 0.9 + 0.17 * len(rows)), layout="constrained")
    axes = figure.subplots()
    found = (rows.q < RATE).to_numpy()
    places = np.arange(len(rows))
    colours = np.where(found, "C3", "0.35").tolist()
    axes.hlines(places, factor * rows.ci_low, factor * rows.ci_high, colours)
    axes.scatter(
        factor * rows.estimate,
        places,
        18,
        np.where(found, "C3", "white"),
        edgecolors=colours,
        zorder=3,
    )
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.set_yticks(places, plain(list(map(place, rows.label)), 40), size=8)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Effect on {name}")
    axes.locator_params("x", nbins=4)
    figure.suptitle(plain([term], 60)[0], size=10)
    return figure


def course_plot(title: str, measure: str, along: str, visits: pd.DataFrame) -> Figure:
    """A plot of one measure over time, with a line for each person and a colour for each group.

    ``visits`` has the columns ``person``, ``time``, ``value`` and ``group``. ``along`` labels the
    time axis.
    """
    name, factor = axis_of(measure)
    figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
    axes = figure.subplots()
    if not pd.api.types.is_numeric_dtype(visits.time):
        codes, levels = pd.factorize(visits.time, sort=True)
        axes.set_xticks(range(len(levels)), plain(list(levels)))
        visits = visits.assign(time=codes)
    visits = visits.assign(value=factor * visits.value).sort_values("time")
    opacity = float(np.clip(8 / np.sqrt(len(visits)), 0.15, 0.8))
    for index, (group, own) in enumerate(visits.groupby("group")):
        lines = [rows[["time", "value"]].to_numpy() for _, rows in own.groupby("person")][
            :_MOST_LINES
        ]
        axes.add_collection(
            LineCollection(lines, colors=f"C{index}", linewidths=0.8, alpha=opacity)
        )
        axes.plot(
            own.time,
            own.value,
            ".",
            color=f"C{index}",
            markersize=4,
            alpha=opacity,
            label=plain([group])[0],
        )
    axes.set(xlabel=plain([along])[0], ylabel=name)
    if visits.group.nunique() > 1:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=3)
    figure.suptitle(plain([title], 60)[0], size=10)
    return figure


def stretches_plot(measure: str, term: str, rows: pd.DataFrame) -> Figure:
    """A plot of one model term's effect on a measure along the tracts, with a panel for each.

    ``rows`` has the ``label``, ``node``, ``estimate``, ``p`` and ``q`` of each tract and node.
    Nodes with both p and q below 0.05 are shaded.
    """
    name, factor = axis_of(measure)
    tracts = dict(list(rows.groupby("label", sort=False)))
    lines = -(-len(tracts) // 3)
    figure = Figure(figsize=(WIDTH, 0.7 + 0.85 * lines), layout="constrained")
    panels = figure.subplots(lines, 3, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (label, own) in zip(panels, tracts.items(), strict=False):
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.plot(own.node, factor * own.estimate, color="0.2", linewidth=1)
        for node in own.node[(own.p < RATE) & (own.q < RATE)]:
            axes.axvspan(node - 0.5, node + 0.5, color="C3", alpha=0.35, linewidth=0)
        axes.set_title(plain([label])[0], size=6, pad=2)
        axes.tick_params(labelsize=6)
    for axes in panels[len(tracts) :]:
        axes.set_axis_off()
    figure.suptitle(plain([f"{term}: effect on {name}"], 60)[0], size=10)
    return figure
