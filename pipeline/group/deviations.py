"""``--controls`` and ``--norms``: how far each scan lies from what is usual."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design, complete_rows
from ...algorithms.io.tables import folded, is_age
from ...algorithms.statistics.model_matrix import spline_knots
from ...algorithms.statistics.rank_tests import benjamini_hochberg
from ...algorithms.statistics.reference_ranges import LEAST_FREEDOM, ReferenceRange
from ...algorithms.tracts.measures import MEASURED_IN
from . import changes
from .individuals import FEATURE, VOLUME, compared
from .measures import SCAN, TRACT
from .norms import Norms, design_matrix
from .participants import scan_variables
from .study import Study

#: The curve of age has a degree of freedom for this many controls, up to four. Chosen by hand.
_PEOPLE_PER_DEGREE, _MOST_DEGREES = 10, 4
_EXCLUDE = "List those scans in --exclude-scans"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A study's scans and the controls' reference ranges (``norms``), ready to be compared.

    ``rows`` has a value for each scan, measure and tract or region, and ``variables`` each scan's
    covariates. ``fitted`` names each control's one scan that the norms were fitted to, by the
    person. It is empty for saved norms.
    """

    norms: Norms
    rows: pd.DataFrame
    variables: pd.DataFrame
    fitted: pd.Series

    @classmethod
    def of(cls, study: Study, rows: pd.DataFrame) -> "Comparison | None":
        """Prepare the comparison with controls that ``--controls`` or ``--norms`` asks for.

        ``rows`` has a value for each scan, measure and tract or region. Returns None without
        either flag, and raises `InputError` if the reference ranges do not hold for these scans.
        """
        settings = study.settings
        if not (settings.norms or settings.controls):
            return None
        if rows.empty:
            cause = "no scan has a table of measures to compare"
            raise InputError(settings.output_dir, cause, "Process the scans to the end")
        if settings.norms:
            norms = Norms.load(settings.norms)
            variables = _variables(study, rows, [], [], norms.design)
            found = cls(norms, rows, variables, pd.Series(dtype=object))
        else:
            found = _fitted(study, rows)
        found._check(study, settings.norms or study.source)
        return found

    def table(self) -> pd.DataFrame:
        """A table of z-scores against the controls, by scan, measure and tract or region.

        Each row has the measured and the expected value too. ``q`` is the false discovery rate
        over one scan's tracts and regions, for one measure.
        """
        rows = self.rows[self.rows.scan.isin(self.variables.index)]
        design = pd.DataFrame(
            design_matrix(self.norms.design, self.variables), self.variables.index
        )
        rows = rows.assign(expected=np.nan, z=np.nan)
        for feature, own in rows.groupby(FEATURE, sort=False):
            if usual := self.norms.ranges.get(feature):
                values = compared(own)
                given = own.participant_id.map(self.fitted)
                expected, z = usual.scores(
                    design.loc[own.scan].to_numpy(),
                    values.to_numpy(),
                    design.reindex(given).to_numpy(),
                    values.set_axis(own.scan).reindex(given).to_numpy(),
                )
                expected = np.exp(expected) if feature[0] == VOLUME else expected
                rows.loc[own.index, ["expected", "z"]] = np.column_stack([expected, z])
        if len(lacking := rows[rows.z.isna()]):
            warn(
                "Too few other controls, in all or at their site, have "
                f"{listed(list(lacking.label.unique()))}. So z is n/a there for "
                f"{listed(list(lacking.scan.unique()))}."
            )
        p = pd.Series(2 * stats.norm.sf(rows.z.abs()), rows.index)
        q = p.groupby([rows.scan, rows.measure]).transform(lambda p: benjamini_hochberg(p.values))
        table = rows.assign(q=q).sort_values("scan", kind="stable")
        return table[[*SCAN, "measure", *TRACT, "value", "expected", "z", "q"]]

    def _check(self, study: Study, source: Path) -> None:
        norms, variables = self.norms, self.variables
        norms.design.check_known(variables, source)
        sites = _site(variables, norms.site_column)
        for scan in (each for each in study.scans if each.name in variables.index):
            own = scan.record.acquisition
            site = sites[scan.name]
            if own and (usual := norms.protocols.get(site)) and not own.is_like(usual):
                cause = f"{scan.name} has another protocol ({own}) than the controls ({usual})"
                raise InputError(source, cause, f"{_EXCLUDE}, or give controls of that protocol")
        named = self.rows.kind.astype(str) + " " + self.rows.label
        pairs = pd.DataFrame({"name": named, "place": self.rows[MEASURED_IN]}).drop_duplicates()
        for row, (name, place) in pairs.iterrows():
            if [place] != norms.definitions.get(name, [place]):
                cause = (
                    f"the {name} of {self.rows.scan[row]} is of another definition than the "
                    "controls', as its column measured_in shows"
                )
                raise InputError(source, cause, "Process all scans with one version and --atlas")
        used = {method for scan in study.scans for method in scan.methods}
        if norms.methods and (unlike := sorted(used - set(norms.methods))):
            warn(f"No control was processed so, which can pass for a deviation: {listed(unlike)}.")
        for name, (low, high) in norms.limits.items():
            if len(beyond := variables.index[~variables[name].between(low, high)]):
                warn(
                    f"The controls' {name} runs from about {low:g} to {high:g}, so what is "
                    f"expected of these is extrapolated: {listed(list(beyond))}."
                )


def _fitted(study: Study, rows: pd.DataFrame) -> Comparison:
    settings, site = study.settings, study.site
    column, value = settings.controls or ("", "")
    covariates = [*filter(None, [site]), *(name for name in settings.keep if name != column)]
    variables = _variables(study, rows, [column, *filter(None, [site])], covariates)
    groups = variables.pop(column)
    numbers = pd.to_numeric(groups, errors="coerce") == pd.to_numeric(value, errors="coerce")
    controls = variables.index[(groups.map(folded) == folded(value)) | numbers].difference(
        list(study.aside)
    )
    if controls.empty:
        cause = f"nobody with measures has {value!r} under {column}"
        raise InputError(study.source, cause, f"Choose from {listed(sorted(set(groups)))}")
    # A range is for one scan, so each control gives one.
    people = study.subjects[changes.in_order(study, controls)].drop_duplicates()
    own = variables.loc[people.index]
    design, limits = _design(own)
    if not any(map(is_age, limits)):
        warn("The reference ranges do not allow for age. Name its column in --keep.")
    matrix = design_matrix(design, own)
    if len(own) < matrix.shape[1] + LEAST_FREEDOM or np.linalg.matrix_rank(matrix) < len(matrix.T):
        cause = f"{len(own)} controls cannot show a range that allows for {listed(covariates)}"
        raise InputError(study.source, cause, "Add controls, or keep fewer covariates")
    theirs = rows[rows.scan.isin(controls)]
    values = theirs.assign(value=compared(theirs)).pivot(index="scan", columns=FEATURE)["value"]
    values = values.reindex(people.index).astype(float)
    ranges = {
        name: ReferenceRange.fit(matrix, column.to_numpy()) for name, column in values.items()
    }
    scans = [scan for scan in study.scans if scan.name in controls]
    sites = _site(variables, site)
    protocols = {sites[s.name]: s.record.acquisition for s in scans[::-1] if s.record.acquisition}
    places = theirs.groupby(theirs.kind.astype(str) + " " + theirs.label)[MEASURED_IN].first()
    norms = Norms(
        design,
        site,
        limits,
        protocols,
        sorted({method for scan in scans for method in scan.methods}),
        {name: [place] for name, place in places.items()},
        {feature: each for feature, each in ranges.items() if each},
        changes.repeats(changes.by_visit(study, theirs)),
    )
    return Comparison(norms, rows, variables, pd.Series(people.index, people.values))


def _variables(
    study: Study,
    rows: pd.DataFrame,
    labels: list[str],
    covariates: list[str],
    saved: Design | None = None,
) -> pd.DataFrame:
    """Read the participants' variables for each scan in ``rows``, with age in years.

    ``labels`` name the columns to read as text, and a ``saved`` design adds its own columns. A
    scan that lacks a value is dropped with a warning. The exception is the first label, which
    marks the controls and becomes ``n/a``.
    """
    settings = study.settings
    scans = list(rows.scan.unique())
    found = scan_variables(
        settings.bids_dir, scans, labels, covariates, saved, settings.missing_codes
    )
    for name in (name for name in found.select_dtypes("number") if folded(name) == "age"):
        # In years, so that saved ranges hold for a table in another unit.
        found[name] = (
            pd.Series(study.ages, found.index).fillna(found[name]).mask(found[name].isna())
        )
    found = found.fillna(dict.fromkeys(labels[:1], "n/a"))
    return found[complete_rows(found, "not compared with the controls")]


def _design(controls: pd.DataFrame) -> tuple[Design, dict[str, list[float]]]:
    """The regression design for the controls' covariates, and each numeric one's range.

    ``controls`` has a row for each person. Age gets a spline if there are enough of them. The
    knots and ranges are rounded, so that they reveal no person's value.
    """
    design = replace(Design.of(controls.assign(**{"": ""}), ""), sites=[])
    degrees = min(len(controls) // _PEOPLE_PER_DEGREE, _MOST_DEGREES)
    limits = {}
    for name in (name for name, levels in design.covariates.items() if not levels):
        values = controls[name].to_numpy()
        step = 10 ** np.floor(np.log10(np.ptp(values) or 1)) / 2
        limits[name] = [np.floor(values.min() / step) * step, np.ceil(values.max() / step) * step]
        knots = np.unique(np.round(np.divide(spline_knots(values, max(degrees, 1)), step)) * step)
        if is_age(name) and 2 < len(knots) <= len(set(values)):
            design.knots[name] = knots.tolist()
    return design, limits


def _site(variables: pd.DataFrame, column: str | None) -> pd.Series:
    return variables[column] if column else pd.Series("", variables.index)
