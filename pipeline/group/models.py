"""``--model``: a linear model of each measure in each tract and region, and along the tracts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.io.tables import is_age
from ...algorithms.statistics.formulas import Formula, FormulaError
from ...algorithms.statistics.mixed import NotFitted, People, fit_linear
from ...algorithms.statistics.model_matrix import INTERCEPT, model_matrix
from ...algorithms.statistics.permutation import node_tests
from ...algorithms.statistics.rank_tests import benjamini_hochberg
from .outputs import TRACT, read_profiles, tract_labels, tract_names
from .study import Study

#: A node is tested if this share of the visits with a profile have it. Chosen by hand.
_LEAST_PRESENT = 0.9
_RESULTS = ("estimate", "ci_low", "ci_high", "p")


@dataclass(frozen=True, eq=False)
class Model:
    """The ``matrix`` (visits, K) of a formula. Scans of one session and design are one visit.

    ``visit_of`` gives each scan's row, and ``visits`` has each row's person and variables.
    """

    formula: Formula
    matrix: pd.DataFrame
    visits: pd.DataFrame
    visit_of: pd.Series
    site: str | None

    @classmethod
    def of(cls, study: Study, formula: Formula) -> "Model":
        """The site is always a term, since harmonising alone would overstate the evidence."""
        several_sites = study.site and study.variables[study.site].nunique() > 1
        site = study.site if several_sites else None
        formula = formula.with_main_effect(site) if site else formula
        measured = {*study.tracts.scan, *study.regions.scan}
        scans = study.variables.loc[study.variables.index.isin(measured), formula.columns].dropna()
        keys = [scans.index.str.extract(r"^(sub-[^_]+(?:_ses-[^_]+)?)")[0].to_numpy(), *scans]
        try:
            if scans.empty:
                raise FormulaError("no scan has both measures and a value for each of its columns")
            visit_of = scans.groupby(keys, sort=False).ngroup()
            visits = scans.assign(participant_id=scans.index.str.split("_").str[0])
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
        """The matrix's columns, without the intercept and the sites' offsets."""
        sites = (f"{self.site}[", f"C({self.site})[")
        return [
            name
            for name in self.matrix
            if name != INTERCEPT and (":" in name or not name.startswith(sites))
        ]

    @property
    def time(self) -> str | None:
        """The column over which people's courses are drawn: one that changes in them, or age."""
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
        """The first category, by which those courses are coloured."""
        others = (name for name in self.formula.columns if name not in (self.site, self.time))
        return next(filter(self._is_label, others), None)

    def _is_label(self, column: str) -> bool:
        return not pd.api.types.is_numeric_dtype(self.visits[column])

    def by_visit(self, table: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
        """Each visit's mean over its scans. The columns are a measure and a tract's label."""
        labels = tract_labels(table)
        means = table.groupby([table.scan.map(self.visit_of), labels])[measures].mean().unstack()
        columns = pd.MultiIndex.from_product([measures, labels.unique()])
        return means.reindex(index=self.matrix.index, columns=columns)

    def design_for(self, present: np.ndarray) -> tuple[pd.DataFrame, People]:
        """For the visits (N,) that have a measure. A site that has none of them drops out."""
        matrix = self.matrix[present]
        offsets = matrix.columns.difference([INTERCEPT, *self.terms_of_interest], sort=False)
        matrix = matrix.drop(columns=[name for name in offsets if not matrix[name].any()])
        left = offsets.intersection(matrix.columns)
        if len(left) and matrix[left].any(axis=1).all():
            matrix = matrix.drop(columns=left[0])
        return matrix, People.of(self.visits.participant_id.to_numpy(str)[present])


def model_tests(model: Model, tracts: Study, regions: Study) -> pd.DataFrame:
    """A row for each measure, tract or region, and term. Regions have a ``q`` of their own."""
    failures: dict[str, list[str]] = defaultdict(list)
    own = pd.DataFrame(_rows(model, tracts, set(), failures)).assign(source="tract")
    # A bundle's region repeats its tract wherever both have a measure.
    done = {(measure, label) for measure in tracts.measures for label in tracts.labels}
    table = pd.concat(
        [own, pd.DataFrame(_rows(model, regions, done, failures)).assign(source="region")],
        ignore_index=True,
    )
    _warn_of(failures, "The model's estimates are n/a for")
    families = table.groupby(["source", "measure", "term"]).p
    table["q"] = families.transform(lambda p: benjamini_hochberg(p.to_numpy()))
    return table[["measure", *TRACT, "term", *_RESULTS, "q", "n", "subjects", "source"]].astype(
        {"n": int, "subjects": int}
    )


def profile_tests(model: Model, study: Study, permutations: int, seed: int) -> pd.DataFrame:
    """A row for each measure, tract, term and node, or none if no scan has profiles.

    ``p`` holds the error rate over a tract's nodes, and ``q`` is over the tracts' smallest ``p``.
    """
    profiles: dict[tuple[str, str, str], dict[str, np.ndarray]] = defaultdict(dict)
    lacking = []
    for scan in (each for each in study.scans if each.name in model.visit_of.index):
        found = read_profiles(scan)
        for key, values in found.items():
            profiles[key][scan.name] = values
        lacking += [scan.name] * (not found and scan.tracts is not None)
    if profiles and lacking:
        warn(f"No profiles, so left out of the tests along the tracts: {listed(lacking)}.")
    failures: dict[str, list[str]] = defaultdict(list)
    tables, rng = [], np.random.default_rng(seed)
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
    keys = [table.measure, table.term, tract_labels(table)]
    smallest = table.p.groupby(keys).min()
    adjusted = smallest.groupby(level=[0, 1]).transform(lambda p: benjamini_hochberg(p.to_numpy()))
    table["q"] = adjusted.reindex(pd.MultiIndex.from_arrays(keys)).to_numpy()
    return table[["measure", *TRACT, "term", "node", "mean", "estimate", "t", "p", "q", "n"]]


def _check_people(matrix: pd.DataFrame, visits: pd.DataFrame) -> None:
    """Repeated visits add nothing to a comparison between people."""
    people = People.of(visits.participant_id.to_numpy(str))
    scaled = matrix.to_numpy() / np.linalg.norm(matrix, axis=0)
    within = np.linalg.matrix_rank(scaled - people.means(scaled)[people.codes], tol=1e-8)
    if len(people.counts) <= (between := matrix.shape[1] - within):
        raise FormulaError(
            f"it has {between} coefficients between people, for {len(people.counts)} people"
        )


def _rows(
    model: Model, study: Study, done: set[tuple[str, str]], failures: dict[str, list[str]]
) -> Iterator[dict[str, Any]]:
    if not study.measures:
        return
    names, terms = tract_names(study.tracts), [name for name in model.matrix if name != INTERCEPT]
    for (measure, label), column in model.by_visit(study.tracts, study.distinct_measures).items():
        if (measure, label) in done:
            continue
        present = column.notna().to_numpy()
        (design, people), results = model.design_for(present), {}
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
                **names[label],
                "term": term,
                **dict(zip(_RESULTS, values, strict=True)),
                **counts,
            }


def _along(
    model: Model, values: pd.DataFrame, permutations: int, rng: np.random.Generator
) -> pd.DataFrame:
    values = values.loc[:, values.count() >= max(_LEAST_PRESENT * values.count().max(), 1)]
    if values.empty:
        raise NotFitted("no scan has it")
    present = values.notna().all(axis=1).to_numpy()
    (design, people), values = model.design_for(present), values[present]
    sites = pd.factorize(model.visits[model.site])[0] if model.site else np.zeros(len(present))
    terms = model.terms_of_interest
    found = node_tests(
        design.to_numpy(),
        values.to_numpy(float),
        people,
        sites[present],
        design.columns.get_indexer(terms),
        permutations,
        rng,
    )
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
