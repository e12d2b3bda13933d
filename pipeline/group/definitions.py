"""Warning of values that were not measured alike, before they are pooled or compared."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ...algorithms.errors import listed, warn
from ...algorithms.tracts.bundles import ATLAS_ALONE, OWN_STREAMLINES

#: By a tract's label, the sorted values of ``measured_in`` among its rows.
Definitions = Mapping[str, Sequence[str]]
_REMEDY = "Run the participant level again on all scans, with one version, --atlas and --bundles."


def definitions_of(labels: Iterable[str], measured_in: Iterable[str | None]) -> Definitions:
    """The distinct ways in which each tract was measured, sorted, by the tract's label.

    ``labels`` and ``measured_in`` are columns of a tract table. The latter names a population map
    or the scan's own streamlines. An empty cell, as version 0.1.0 left, means the streamlines.
    """
    found: dict[str, set[str]] = {}
    for label, name in zip(labels, measured_in, strict=True):
        found.setdefault(label, set()).add(name or OWN_STREAMLINES)
    return {label: sorted(names) for label, names in found.items()}


def warn_of_pooling(
    scans: Sequence[str],
    labels: Sequence[str],
    measured_in: Sequence[str | None],
    kind: str = "Tract",
) -> None:
    """Warn of tracts that were not measured alike in all scans, and name the odd scans.

    The three sequences are columns of one table, where ``measured_in`` names the map or the
    streamlines that a value was averaged over. ``kind`` is ``Tract`` or ``Region``, for the
    message.
    """
    rows = pd.DataFrame({"scan": scans, "label": labels, "name": measured_in})
    rows = rows.fillna({"name": OWN_STREAMLINES})
    usual = rows.groupby("label").name.transform(lambda names: names.mode()[0])
    if len(odd := rows[rows.name != usual]):
        warn(
            f"{kind} values of different definitions are pooled, which can pass for a difference "
            f"between people, groups or sites. In {listed(list(odd.scan.unique()))}, the column "
            f"measured_in is not that of the other scans for {listed(list(odd.label.unique()))}. "
            + _REMEDY
        )


def warn_of_saved_model(saved: Definitions, current: Definitions) -> None:
    """Warn of tracts that are measured otherwise than when a saved ComBat model was fitted.

    Both mappings give the ``measured_in`` values of each tract, by its label.
    """
    unlike = [
        label
        for label, names in current.items()
        if not set(names)
        <= set(saved.get(label, names) if saved else [OWN_STREAMLINES, ATLAS_ALONE])
    ]
    if unlike:
        fitted = (
            "another definition" if saved else "no recorded definition, as in an earlier version"
        )
        warn(
            f"The saved model was fitted to values of {fitted}, so its site effects may not "
            f"hold for {listed(unlike)}. Fit a new model to scans that were all processed alike."
        )


def warn_of_reference(own: Definitions, reference: Definitions) -> None:
    """Warn of tracts that were measured differently in the scans and in their reference scans.

    Both mappings give the ``measured_in`` values of each tract, by its label.
    """
    if unlike := [label for label, names in own.items() if reference.get(label, names) != names]:
        warn(
            f"The reference scans have another definition of {listed(unlike)} in their column "
            f"measured_in, which lowers the agreement. {_REMEDY}"
        )
