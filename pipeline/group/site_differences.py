"""What differs between the sites of a pooled study, and could pass for a difference of people."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.io.tables import folded
from ...algorithms.tracts.measures import MEASURED_IN
from .cautions import protocols_of
from .definitions import warn_of_pooling
from .measures import Kind, Measures, stack_scans
from .outputs import ScanOutputs
from .study import MAX_GROUPS

_AGREE = "Have the sites agree on its coding and unit, and export again"


def compare_column(cells: pd.Series, sites: pd.Series, files: Mapping[str, Path]) -> None:
    """Warn if the sites seem to use different codes or units for one variable, such as age.

    ``cells`` holds its values, ``sites`` the sites and ``files`` the export archives, all by scan
    name. Two spellings of one label raise `InputError`.
    """
    name, cells = cells.name, cells.dropna()
    numbers = pd.to_numeric(cells, errors="coerce")
    numeric = numbers.notna().groupby(sites).all()
    own = {site: set(each) for site, each in cells.groupby(sites)}
    if len(own) < 2:
        return
    if numeric.all() and cells.nunique() > MAX_GROUPS:
        ranges = numbers.groupby(sites).agg(["min", "max"])
        if ranges["min"].max() > ranges["max"].min() and numbers.groupby(sites).size().min() > 3:
            found = (f"{low:g} to {high:g} ({site})" for site, (low, high) in ranges.iterrows())
            warn(
                f"The sites' values of {name} do not overlap: {'; '.join(found)}. Check its unit."
            )
        return
    spellings = cells.drop_duplicates()
    if (twice := spellings.map(folded).duplicated()).any():
        scan = twice.idxmax()
        cause = f"it spells the {name} {cells[scan]!r} otherwise than another site does"
        raise InputError(files[scan], cause, _AGREE)
    if any(labels != set(cells) for labels in own.values()):
        found = (f"{listed(sorted(labels), MAX_GROUPS)} ({site})" for site, labels in own.items())
        warn(
            f"The sites have different values of {name}: {'; '.join(found)}. Each counts as a "
            "category of its own. If two mean the same, correct them in participants.tsv."
        )


def warn_of_differences(scans: Sequence[ScanOutputs], sites: pd.Series) -> None:
    """Name the versions, protocols, methods and definitions that not all ``sites`` share.

    ``sites`` gives each scan's site, by the scan's name.
    """

    def differ(topic: str, values: Mapping[str, Iterable[str]], advice: str) -> None:
        found = defaultdict(set)
        for scan, own_values in values.items():
            for value in filter(None, own_values):
                found[value].add(sites[scan])
        everywhere = set().union(*found.values())
        if unshared := {value: own for value, own in found.items() if own != everywhere}:
            named = (f"{value} ({listed(sorted(own))})" for value, own in sorted(unshared.items()))
            warn(f"The sites differ in {topic}: {'; '.join(named)}. {advice}")

    again = "Have all sites run one version with the same flags."
    differ(
        "their version of ulfdmri",
        {s.name: [s.record.versions.get("ulfdmri", "")] for s in scans},
        again,
    )
    differ(
        "protocol",
        {name: [words] for name, words in protocols_of(scans).items()},
        "Give --site-column site, which allows for an offset, though not for other noise or blur.",
    )
    differ("their methods", {scan.name: scan.methods for scan in scans}, again)
    for kind in Kind:
        own = Measures(kind, stack_scans({scan.name: scan.tables.get(kind) for scan in scans}))
        if len(own.rows):
            _warn_of_copies(own, sites)
            warn_of_pooling(own.rows.scan, own.labels, own.rows[MEASURED_IN], kind.title())
            labels = own.labels.groupby(own.rows.scan).unique()
            differ(f"their {kind}s", labels, again)


def _warn_of_copies(measures: Measures, sites: pd.Series) -> None:
    """Warn of scans at different sites whose measures are identical, and so must be copies.

    ``sites`` gives each scan's site, by the scan's name.
    """
    rows = pd.util.hash_pandas_object(measures.rows[measures.names], index=False)
    digests = rows.groupby(measures.rows.scan).sum()
    measured = measures.rows[measures.names].notna().any(axis=1).groupby(measures.rows.scan).any()
    copied = measured & (sites[digests.index].groupby(digests).transform("nunique") > 1)
    if copied.any():
        warn(
            f"These scans have the very same {measures.kind} values as a scan of another site, "
            f"and so count twice: {listed(list(copied.index[copied]))}. Pool each scan once."
        )
