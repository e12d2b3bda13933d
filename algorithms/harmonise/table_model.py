"""ComBat on the named columns of a table, and the file that holds a fitted model.

A wide table has one row per scan. A long one has one row per scan and region, such as a tract.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import listed, warn
from ..io.text import read_versioned
from .combat import LEAST_FREEDOM, Combat, fit_combat
from .design import Design
from .screening import constant_at_a_site, with_smooth_age, without_slips

#: Version 1 has no definitions, version 2 no splines or interactions, and version 3 no ratios.
FORMAT, FORMAT_VERSION = "ulfdmri combat", 4


@dataclass(frozen=True, eq=False)
class TableModel:
    """A ComBat model that is fitted to the named columns of a table.

    Each of ``features`` is a measure and a region. The region is empty for a table with one row
    per scan. ``definitions`` says, where it is known, how the values of each region were measured.
    """

    design: Design
    features: list[tuple[str, str]]
    combat: Combat
    definitions: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        values: pd.DataFrame,
        regions: np.ndarray,
        participants: pd.DataFrame,
        design: Design,
        definitions: Mapping[str, Sequence[str]] | None = None,
        smooth: bool = True,
    ) -> "TableModel":
        """Fit ComBat to a table of M measures (N, M), whose rows belong to named ``regions`` (N,).

        ``participants`` holds each row's site and covariates, of which none may be missing. A
        person's rows with the same site and covariates are averaged. With ``smooth``, age gets a
        spline if the values call for one.

        Each measure pools its regions for the priors, since a site may well raise FA and lower MD.
        If the regions' names are empty, all columns form one pool.
        """
        units = design.visits(participants)
        visits = participants[~pd.Index(units).duplicated()]
        sites = design.site_indices(visits)
        means = values.groupby([units, regions]).mean().unstack()
        means = without_slips(means, sites, visits.index)
        unvarying = constant_at_a_site(means, sites, design.sites)
        design = with_smooth_age(design, visits, means.loc[:, ~unvarying]) if smooth else design
        fitted = means.copy()
        fitted.loc[:, unvarying] = np.nan
        pools = [fitted[[name]] for name in values] if regions.any() else [fitted]
        if any(pool.shape[1] == 1 for pool in pools):
            warn("A single measure gives no priors, so plain means and variances were matched.")
        given = (
            sites,
            design.covariate_matrix(visits),
            design.reference_index,
            visits.index.to_numpy(str),
        )
        fits = [vars(fit_combat(pool.to_numpy(), *given)) for pool in pools]
        joined = {name: np.concatenate([fit[name] for fit in fits], axis=-1) for name in fits[0]}
        features = [name for pool in pools for name in pool]
        for name, unchanged in {"mean": 0, "spread": 1, "shift": 0, "scale": 1}.items():
            joined[name][..., unvarying[features].to_numpy()] = unchanged
        combat = Combat(**joined)
        _warn_of_few_repeats(combat, design, visits.index, sites)
        return cls(design, features, combat, definitions or {})

    def joined(self, other: "TableModel") -> "TableModel":
        """One model with the features of this and another, which must have the same design."""
        arrays = {
            name: np.concatenate([array, vars(other.combat)[name]], axis=-1)
            for name, array in vars(self.combat).items()
        }
        return replace(self, features=self.features + other.features, combat=Combat(**arrays))

    @property
    def measures(self) -> list[str]:
        """The names of the table columns that the ComBat model was fitted to, in their order."""
        return list(dict.fromkeys(measure for measure, _ in self.features))

    def apply(
        self, values: pd.DataFrame, regions: np.ndarray, participants: pd.DataFrame
    ) -> pd.DataFrame:
        """A table of measures (N, M) with the sites' effects removed by ComBat.

        ``regions`` (N,) names each row's region, and ``participants`` holds its site and
        covariates. What cannot be harmonised is NaN, with a warning.
        """
        sites = self.design.site_indices(participants)
        given = (
            sites,
            self.design.covariate_matrix(participants),
            participants.index.factorize()[0],
            self.design.visits(participants),
        )
        places = {feature: place for place, feature in enumerate(self.features)}
        harmonised = {}
        lost = set()
        unknown = []
        for measure, column in values.items():
            features = np.array([places.get((measure, region), -1) for region in regions])
            result = self.combat.apply(column.to_numpy(), features, *given)
            harmonised[measure] = np.where(features >= 0, result, np.nan)
            if np.all(features < 0):
                unknown.append(measure)
                continue
            for row in np.flatnonzero(np.isnan(harmonised[measure]) & column.notna()):
                feature = f"{measure} of {regions[row]}" if regions[row] else measure
                lost.add(f"{feature} at {self.design.sites[sites[row]]}")
        if unknown:
            warn(
                f"The model was fitted without {listed(unknown)}, whose harmonised values are "
                "therefore n/a. Fit a new model to harmonise them."
            )
        if lost:
            warn(
                "Too few subjects were fitted to estimate the site's effect, so harmonised values "
                f"are n/a for {listed(sorted(lost))}."
            )
        table = pd.DataFrame(harmonised, index=values.index)
        if len(negative := (table < 0).sum()[(table < 0).any() & ~(values < 0).any()]):
            counts = listed([f"{count} of {name}" for name, count in negative.items()])
            warn(
                f"Some harmonised values are negative, though no raw one is: {counts}. ComBat "
                "takes values to be normal, so harmonise the logarithm of a count or a volume."
            )
        return table

    def save(self, path: Path) -> None:
        """Write the ComBat model, with its design and features, as JSON with null for NaN."""
        arrays = {
            name: np.where(np.isnan(array), np.array(None), array).tolist()
            for name, array in vars(self.combat).items()
        }
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "design": asdict(self.design),
            "features": self.features,
            "combat": arrays,
            "definitions": self.definitions,
        }
        path.write_text(json.dumps(content, indent=1), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "TableModel":
        """Read a ComBat model that `save` wrote. Raises `InputError` for any other file."""
        other, remedy = "is no ComBat model", "Give a model that this version of ulfdmri saved"
        return read_versioned(path, FORMAT, FORMAT_VERSION, cls._from_json, other, remedy)

    @classmethod
    def _from_json(cls, content: dict) -> "TableModel":
        design = Design.from_json(content["design"])
        features = [(str(measure), str(region)) for measure, region in content["features"]]
        columns = design.column_count
        rows = {"effects": [columns], "shift": [len(design.sites)], "scale": [len(design.sites)]}
        arrays = {
            name: np.array(values, float).reshape(*rows.get(name, []), len(features))
            for name, values in content["combat"].items()
        }
        if content["format_version"] < 4:
            arrays["ratio"] = np.zeros(len(features))
        named = dict(content.get("definitions", {})).items()
        definitions = {region: list(map(str, names)) for region, names in named}
        return cls(design, features, Combat(**arrays), definitions)


def _warn_of_few_repeats(
    combat: Combat, design: Design, people: pd.Index, sites: np.ndarray
) -> None:
    """Warn if people repeat, but too few of them for the sites' noise to be matched.

    ``people`` and ``sites`` have an entry for each visit.
    """
    if combat.ratio.any():
        freedom = np.bincount(sites, 1 - 1 / people.value_counts()[people].to_numpy())
        if few := [design.sites[site] for site in np.flatnonzero(freedom < LEAST_FREEDOM)]:
            warn(
                f"Only the means were matched at {listed(few)}. Since people repeat, each keeps "
                "their own level, and too few repeat to match the noise. To match the spread "
                "between people too, give one visit of each."
            )
    elif len(repeating := people[people.duplicated()].unique()):
        warn(
            "Too few visits repeat to tell a person's level from the noise, so each site's whole "
            "spread was matched. That distorts the change between the visits of "
            f"{listed(list(repeating))}. Use the raw values for those."
        )
