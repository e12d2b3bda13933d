"""The design of a multisite study: its sites and covariates.

``participants`` is a table with one row per observation, indexed by the person. It has the site as
text, and each covariate as floats or as text.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed, warn
from ..statistics.design_matrices import estimable, separable
from ..statistics.model_matrix import natural_spline

#: A site with fewer people gets a warning, as its effect is hard to tell from its people's own.
#: Chosen by hand.
SMALL_SITE = 10
#: The share of a covariate's variance that may lie between sites without a warning. Chosen by
#: hand.
_MAX_BETWEEN_SITES = 0.8


@dataclass(frozen=True)
class Design:
    """A study's sites, covariates and any reference site. Saved models hold these by name.

    ``covariates`` gives the levels of each categorical covariate, and none for a numeric one.
    ``knots`` are those of a numeric one whose effect is a natural cubic spline. Each of
    ``interactions`` names covariates whose product has an effect too.
    """

    site_column: str
    sites: list[str]
    covariates: dict[str, list[str]]
    reference: str | None = None
    knots: dict[str, list[float]] = field(default_factory=dict)
    interactions: list[list[str]] = field(default_factory=list)

    @classmethod
    def of(
        cls, participants: pd.DataFrame, site_column: str, reference: str | None = None
    ) -> "Design":
        """The study design of a participants table that has no missing values.

        Every column but ``site_column`` is a covariate. ``reference`` names the site to match.
        """
        covariates = {
            str(name): [] if pd.api.types.is_numeric_dtype(column) else sorted(set(column))
            for name, column in participants.drop(columns=site_column).items()
        }
        return cls(site_column, sorted(set(participants[site_column])), covariates, reference)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Design":
        """Rebuild a study design from the dict of its fields that a saved model holds.

        Raises ValueError or TypeError if that is damaged.
        """
        design = cls(**saved)
        if design.reference not in (None, *design.sites) or not isinstance(
            design.covariates, dict
        ):
            raise ValueError("the design contradicts itself")
        named = {*design.knots, *(name for names in design.interactions for name in names)}
        if named - set(design.covariates) or any(
            np.diff(k).min() <= 0 for k in design.knots.values()
        ):
            raise ValueError("the design contradicts itself")
        return design

    @property
    def reference_index(self) -> int | None:
        """The reference site's index in ``sites``, or None."""
        return None if self.reference is None else self.sites.index(self.reference)

    def site_indices(self, participants: pd.DataFrame) -> np.ndarray:
        """The index (N,) in ``sites`` of each table row's site, or -1 for an unknown site."""
        return pd.Index(self.sites).get_indexer(participants[self.site_column])

    def covariate_matrix(
        self, participants: pd.DataFrame, names: Sequence[str] | None = None
    ) -> np.ndarray:
        """The covariates of a table's N rows, coded as K design columns (N, K) with no intercept.

        A category has an indicator for each level but its first. With ``names``, the matrix holds
        only those covariates, without splines or interactions.
        """
        terms = [[name] for name in (self.covariates if names is None else names)]
        columns = [np.empty((len(participants), 0))]
        for term in terms + self.interactions * (names is None):
            # Only a main effect is curved, since a product of splines needs far more people.
            parts = [
                self._coded(participants, name, names is None and len(term) == 1) for name in term
            ]
            columns += [
                np.prod(choice, axis=0)[:, None] for choice in product(*(part.T for part in parts))
            ]
        return np.hstack(columns)

    @property
    def column_count(self) -> int:
        """The number of design columns that code the covariates, with splines and interactions."""
        row = {name: [levels[0] if levels else 0.0] for name, levels in self.covariates.items()}
        return self.covariate_matrix(pd.DataFrame(row)).shape[1]

    def _coded(self, participants: pd.DataFrame, name: str, curved: bool) -> np.ndarray:
        values, levels = participants[name].to_numpy()[:, None], self.covariates[name]
        if curved and name in self.knots:
            return natural_spline(values[:, 0].astype(float), self.knots[name])
        return (values == np.array(levels[1:], object) if levels else values).astype(float)

    def per_person(self, participants: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Group a table's N rows by person and site, so that repeated scans count once.

        It gives each row's group index (N,), and each group's site index (U,) and mean coded
        covariates (U, K).
        """
        sites = self.site_indices(participants)
        units = pd.MultiIndex.from_arrays([participants.index, sites]).factorize()[0]
        first = np.unique(units, return_index=True)[1]
        return (
            units,
            sites[first],
            pd.DataFrame(self.covariate_matrix(participants)).groupby(units).mean().to_numpy(),
        )

    def visits(self, participants: pd.DataFrame) -> np.ndarray:
        """The visit index (N,) of each row of a table that is indexed by person.

        A person's rows are one visit if they have the same site and covariates.
        """
        rows = participants[[self.site_column, *self.covariates]]
        return rows.groupby([rows.index, *rows], sort=False).ngroup().to_numpy()

    def follows_people(self, participants: pd.DataFrame) -> bool:
        """Whether anyone's site or covariates differ between their rows."""
        columns = participants[[self.site_column, *self.covariates]]
        return bool(columns.groupby(level=0).nunique().max(axis=None) > 1)

    def check(self, participants: pd.DataFrame, source: Path) -> None:
        """Raise `InputError` if the sites' effects cannot be estimated, and warn of small sites.

        ``source`` is the file that the error names.
        """
        _, sites, _ = self.per_person(participants)
        counts = dict(zip(self.sites, np.bincount(sites), strict=True))
        if len(counts) < 2:
            cause = (
                f"there is only one site ({listed(self.sites)})" if counts else "no row is whole"
            )
            raise InputError(source, f"{cause}, so nothing can be harmonised", "Add another site")
        if alone := [site for site, count in counts.items() if count < 2]:
            raise InputError(
                source,
                f"site {listed(alone)} has only one subject, whose own values cannot be told from "
                "the site's effect",
                "Add subjects, or leave that site out",
            )
        if self.reference not in (None, *self.sites):
            cause = f"there is no site {self.reference}"
            raise InputError(source, cause, f"Choose the reference from {listed(self.sites)}")
        self._check_covariates(participants, source)
        if small := [site for site, count in counts.items() if count < SMALL_SITE]:
            warn(
                f"Site {listed(small)}: with fewer than {SMALL_SITE} subjects, harmonisation also "
                "removes part of the true differences between people."
            )

    def check_known(self, participants: pd.DataFrame, source: Path) -> None:
        """Raise `InputError` if a table has a site or a category's level that this design lacks.

        ``source`` is the file that the error names.
        """
        for name, levels in {self.site_column: self.sites, **self.covariates}.items():
            if levels and (new := sorted(set(participants[name]) - set(levels))):
                cause = f"the model knows no {name} {listed(new)}, only {listed(levels)}"
                raise InputError(source, cause, "Check the spelling, or fit a new model")

    def _check_covariates(self, participants: pd.DataFrame, source: Path) -> None:
        rows = self.site_indices(participants)
        for name in self.covariates:
            matrix = self.covariate_matrix(participants, [name])
            if not np.ptp(matrix, axis=0).any():
                cause = f"{name} is the same for every subject"
                raise InputError(source, cause, "Leave it out of the covariates")
            if not separable(rows, matrix):
                raise InputError(
                    source,
                    f"{name} is confounded with the site, so removing one would remove the other",
                    f"Harmonisation needs sites within which {name} varies",
                )
            within = matrix - pd.DataFrame(matrix).groupby(rows).transform("mean").to_numpy()
            if (share := 1 - np.min(within.var(axis=0) / matrix.var(axis=0))) > _MAX_BETWEEN_SITES:
                warn(
                    f"The site explains {share:.0%} of the variance of {name}, so their effects "
                    "are hard to tell apart."
                )
        whole = rows, self.covariate_matrix(participants)
        changes = self.follows_people(participants)
        if not estimable(*(whole if changes else self.per_person(participants)[1:])):
            raise InputError(
                source,
                f"too few subjects to tell the site from {listed(list(self.covariates))}",
                "Keep fewer covariates, and check that those meant as numbers are numbers",
            )


def complete_rows(participants: pd.DataFrame, consequence: str) -> np.ndarray:
    """A mask (N,) of the rows with no missing value. A warning names the people who lack one.

    ``consequence`` is the warning's clause on what happens to them.
    """
    for name, column in participants.items():
        if len(lacking := participants.index[column.isna()].unique()):
            warn(f"No value for {name}, and so {consequence}: {listed(list(lacking))}.")
    return participants.notna().all(axis=1).to_numpy()
