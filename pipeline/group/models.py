"""``--model``: a linear model of each measure in each tract and region, and along the tracts."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.io.tables import is_age
from ...algorithms.statistics.formulas import Formula, FormulaError
from ...algorithms.statistics.mixed import NotFitted, People, fit_linear
from ...algorithms.statistics.model_matrix import INTERCEPT, model_matrix
from ...algorithms.statistics.permutation import NodeTests, node_tests
from ...algorithms.statistics.rank_tests import benjamini_hochberg
from ...outputs.names import TRACT_PROFILES
from .measures import TRACT, Kind, Measures, labels_of
from .outputs import there
from .study import Study
from .tables import read_profiles

#: A node is tested if this share of the visits with a profile have it. Chosen by hand.
_LEAST_PRESENT = 0.9
_RESULTS = ("estimate", "ci_low", "ci_high", "p")


@dataclass(frozen=True, eq=False)
class Model:
    """The linear model of ``--model``, with its design ``matrix`` (visits, coefficients).

    A visit is the scans of one session that share all variables. ``visit_of`` gives each scan's
    row of the matrix, and ``visits`` has each row's person and variables. ``site`` names the
    site's column, if there are several sites.
    """

    formula: Formula
    matrix: pd.DataFrame
    visits: pd.DataFrame
    visit_of: pd.Series
    site: str | None

    @classmethod
    def of(cls, study: Study, formula: Formula) -> "Model":
        """Build a formula's design matrix for a study. Raises `InputError` if it is unusable.

        With several sites the site is always a term, since harmonising alone would overstate the
        evidence.
        """
        several_sites = study.site and study.variables[study.site].nunique() > 1
        site = study.site if several_sites else None
        formula = formula.with_main_effect(site) if site else formula
        scans = study.complete(formula.columns)
        keys = [study.visits[scans.index], *scans]
        try:
            if scans.empty:
                raise FormulaError("no scan has both measures and a value for each of its columns")
            visit_of = scans.groupby(keys, sort=False).ngroup()
            visits = scans.assign(participant_id=study.subjects)
            visits = visits[~visit_of.duplicated()].reset_index(drop=True)
            matrix = model_matrix(formula, visits)
            _check_people(matrix, visits)
        except FormulaError as error:
            cause = f"the model {formula} cannot be fitted: {error}"
            raise InputError(
                study.source, cause, "Leave a term out of --model, or check the table"
            ) from None
        return cls(formula, matrix, visits, visit_of, site)

    @property
    def repeats(self) -> bool:
        """Whether anyone has several visits, and so the model has a random intercept."""
        return bool(self.visits.participant_id.duplicated().any())

    @property
    def terms_of_interest(self) -> list[str]:
        """The names of the coefficients to test: all but the intercept and the sites' offsets."""
        sites = (f"{self.site}[", f"C({self.site})[")
        return [
            name
            for name in self.matrix
            if name != INTERCEPT and (":" in name or not name.startswith(sites))
        ]

    @property
    def time(self) -> str | None:
        """The name of the variable on the time axis of the plots of people's courses, or None.

        It is one of the formula's that changes between a person's visits, or else their age.
        """
        changing = self.visits.groupby("participant_id").nunique().max() > 1
        columns = [
            name
            for name in self.formula.columns
            if name != self.site and (is_age(name) or changing[name])
        ]
        return min(
            columns,
            key=lambda name: (not changing[name], not is_age(name), self._is_label(name)),
            default=None,
        )

    @property
    def grouping(self) -> str | None:
        """The name of the variable that colours the plots of people's courses, or None.

        It is the formula's first categorical one, other than the site and the time.
        """
        others = (name for name in self.formula.columns if name not in (self.site, self.time))
        return next(filter(self._is_label, others), None)

    def _is_label(self, column: str) -> bool:
        return not pd.api.types.is_numeric_dtype(self.visits[column])

    def by_visit(self, measures: Measures, names: Sequence[str]) -> pd.DataFrame:
        """Each visit's mean over its scans, of the measures in ``names``.

        The rows are the design matrix's, and there is a column for each measure and tract or
        region.
        """
        means = measures.means(names, measures.rows.scan.map(self.visit_of))
        return means.reindex(self.matrix.index)

    def design_for(self, present: np.ndarray) -> tuple[pd.DataFrame, People]:
        """The design matrix of the visits that have a measure, and the person of each of them.

        ``present`` (visits,) is their mask. A site that has none of those visits loses its column.
        """
        matrix = self.matrix[present]
        offsets = matrix.columns.difference([INTERCEPT, *self.terms_of_interest], sort=False)
        matrix = matrix.drop(columns=[name for name in offsets if not matrix[name].any()])
        left = offsets.intersection(matrix.columns)
        if len(left) and matrix[left].any(axis=1).all():
            matrix = matrix.drop(columns=left[0])
        return matrix, People.of(self.visits.participant_id.to_numpy(str)[present])

    def permutation_tests(
        self,
        values: np.ndarray,
        present: np.ndarray,
        permutations: int,
        rng: np.random.Generator,
        enhance: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> NodeTests:
        """Test the model's terms at each tract node or voxel, with family-wise p by permutation.

        ``values`` (n, nodes) are those of the n visits that the mask ``present`` (visits,)
        selects. ``enhance`` transforms the t values first, as threshold-free cluster enhancement
        does. The intercept and the sites' offsets are not tested.
        """
        design, people = self.design_for(present)
        sites = pd.factorize(self.visits[self.site])[0] if self.site else np.zeros(len(present))
        terms = design.columns.get_indexer(self.terms_of_interest)
        return node_tests(
            design.to_numpy(), values, people, sites[present], terms, permutations, rng, enhance
        )


def model_tests(model: Model, parts: Sequence[Measures]) -> pd.DataFrame:
    """Fit the linear model to each measure of each tract and region, and tabulate its terms.

    ``parts`` are the tracts' and the regions' measures. A row has a term's estimate, interval and
    p. The false discovery rate ``q`` is held for each measure and term, separately over the tracts
    and over the regions.
    """
    failures: dict[str, list[str]] = defaultdict(list)
    done: set[tuple[str, str]] = set()
    table = pd.DataFrame([row for part in parts for row in _rows(model, part, done, failures)])
    _warn_of(failures, "The model's estimates are n/a for")
    families = table.groupby(["source", "measure", "term"]).p
    table["q"] = families.transform(lambda p: benjamini_hochberg(p.to_numpy()))
    return table[["measure", *TRACT, "term", *_RESULTS, "q", "n", "subjects", "source"]].astype(
        {"n": int, "subjects": int}
    )


def profile_tests(model: Model, study: Study) -> pd.DataFrame:
    """Test the model along the tracts by permutation: a row per measure, tract, term and node.

    The table is empty if no scan has profiles. ``p`` holds the error rate over a tract's nodes,
    and ``q`` is over the tracts' smallest ``p``.
    """
    profiles: dict[tuple[str, str, str], dict[str, np.ndarray]] = defaultdict(dict)
    lacking = []
    for scan in (each for each in study.scans if each.name in model.visit_of.index):
        found = read_profiles(path) if there(path := scan.file(TRACT_PROFILES)) else {}
        for key, values in found.items():
            profiles[key][scan.name] = values
        lacking += [scan.name] * (not found and Kind.TRACT in scan.tables)
    if profiles and lacking:
        warn(f"No profiles, so left out of the tests along the tracts: {listed(lacking)}.")
    failures: dict[str, list[str]] = defaultdict(list)
    tables = []
    permutations = study.settings.permutations
    rng = np.random.default_rng(study.settings.random_seed)
    for (measure, tract, hemisphere), own in profiles.items():
        values = pd.DataFrame.from_dict(own, orient="index").groupby(model.visit_of).mean()
        try:
            table = _along(model, values.reindex(model.matrix.index), permutations, rng)
            tables.append(
                table.assign(measure=measure, tract=tract, hemisphere=hemisphere or None)
            )
        except NotFitted as error:
            failures[str(error)].append(f"{measure} of {tract} {hemisphere}".strip())
    _warn_of(failures, "There are no tests along")
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    keys = [table.measure, table.term, labels_of(table)]
    smallest = table.p.groupby(keys).min()
    adjusted = smallest.groupby(level=[0, 1]).transform(lambda p: benjamini_hochberg(p.to_numpy()))
    table["q"] = adjusted.reindex(pd.MultiIndex.from_arrays(keys)).to_numpy()
    return table[["measure", *TRACT, "term", "node", "mean", "estimate", "t", "p", "q", "n"]]


def _check_people(matrix: pd.DataFrame, visits: pd.DataFrame) -> None:
    """Raise `FormulaError` unless there are more people than coefficients between people.

    Repeated visits add nothing to a comparison between people.
    """
    people = People.of(visits.participant_id.to_numpy(str))
    scaled = matrix.to_numpy() / np.linalg.norm(matrix, axis=0)
    within = np.linalg.matrix_rank(scaled - people.means(scaled)[people.codes], tol=1e-8)
    if len(people.counts) <= (between := matrix.shape[1] - within):
        raise FormulaError(
            f"it has {between} coefficients between people, for {len(people.counts)} people"
        )


def _rows(
    model: Model, part: Measures, done: set[tuple[str, str]], failures: dict[str, list[str]]
) -> Iterator[dict[str, Any]]:
    terms = [name for name in model.matrix if name != INTERCEPT]
    for (measure, label), column in model.by_visit(part, part.distinct).items():
        # A bundle's region repeats its tract wherever both have a measure.
        if (measure, label) in done:
            continue
        present = column.notna().to_numpy()
        design, people = model.design_for(present)
        results = {}
        try:
            fit = fit_linear(design.to_numpy(), column.to_numpy()[present], people)
            numbers = zip(
                fit.estimates,
                fit.estimates - fit.margins,
                fit.estimates + fit.margins,
                fit.p,
                strict=True,
            )
            results = dict(zip(design, numbers, strict=True))
        except NotFitted as error:
            failures[str(error)].append(f"{measure} of {label}")
        # Without its first site, the others' offsets would be against another one.
        shown = terms if design.shape[1] == model.matrix.shape[1] else model.terms_of_interest
        for term in terms:
            values = results.get(term, (np.nan,) * 4) if term in shown else (np.nan,) * 4
            counts = {"n": len(design), "subjects": len(people.counts)}
            yield {
                "measure": measure,
                **dict(zip(TRACT, part.identities[label].values(), strict=True)),
                "term": term,
                **dict(zip(_RESULTS, values, strict=True)),
                **counts,
                "source": part.kind.value,
            }
    done.update(product(part.names, part.identities))


def _along(
    model: Model, values: pd.DataFrame, permutations: int, rng: np.random.Generator
) -> pd.DataFrame:
    values = values.loc[:, values.count() >= max(_LEAST_PRESENT * values.count().max(), 1)]
    if values.empty:
        raise NotFitted("no scan has it")
    present = values.notna().all(axis=1).to_numpy()
    values = values[present]
    terms = model.terms_of_interest
    found = model.permutation_tests(values.to_numpy(float), present, permutations, rng)
    return pd.DataFrame(
        {
            "term": np.repeat(terms, values.shape[1]),
            "node": np.tile(values.columns + 1, len(terms)),
            "mean": np.tile(values.mean(), len(terms)),
            "estimate": found.estimates.ravel(),
            "t": found.t.ravel(),
            "p": found.p.ravel(),
            "n": len(values),
        }
    )


def _warn_of(failures: dict[str, list[str]], opening: str) -> None:
    for reason, names in failures.items():
        warn(f"{opening} {listed(names)}: {reason}.")
