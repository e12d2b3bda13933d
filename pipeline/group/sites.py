"""The site's effect on the tract table, before and after harmonisation."""

import numpy as np
import pandas as pd

from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.effects import site_effect, without_covariates
from .outputs import per_person, tract_names
from .study import Study


def beside_raw(study: Study, harmonised: pd.DataFrame) -> pd.DataFrame:
    """The harmonised table with the participants' columns, and raw ones that end in _raw."""
    return study.with_participants(
        harmonised.join(study.tracts[study.measures].add_suffix("_raw"))
    )


def site_effects(study: Study, versions: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The site's effect on each measure and tract, beyond the covariates, in each named table."""
    participants, names = study.design_table, tract_names(study.tracts)
    design = Design.of(participants, str(study.site))
    sites, covariates = design.site_indices(participants), design.covariate_matrix(participants)
    means = {
        name: per_person(table, study.measures).loc[participants.index]
        for name, table in versions.items()
    }
    rows = []
    for measure, label in means["raw"]:
        row = {
            "measure": measure,
            **names[label],
            "subjects": means["raw"][measure, label].count(),
        }
        for name, values in means.items():
            eta_squared, p = site_effect(values[measure, label].to_numpy(), sites, covariates)
            row |= {f"eta_squared_{name}": eta_squared, f"p_{name}": p}
        rows.append(row)
    return pd.DataFrame(rows)


def site_deviations(study: Study, tracts: pd.DataFrame, measure: str) -> dict[str, np.ndarray]:
    """By site, each person's percent difference from the raw mean, beyond the covariates."""
    centre = per_person(study.tracts, [measure]).mean()
    percent = 100 * (per_person(tracts, [measure]) / centre - 1).mean(axis=1)
    percent = percent.loc[study.design_table.index].dropna()
    participants = study.design_table.loc[percent.index]
    design = Design.of(participants, str(study.site))
    sites = design.site_indices(participants)
    adjusted = without_covariates(percent.to_numpy(), sites, design.covariate_matrix(participants))
    return {name: adjusted[sites == site] for site, name in enumerate(design.sites)}
