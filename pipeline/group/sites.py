"""The site's effect on the measures, before and after harmonisation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.effects import site_effect, without_covariates
from .measures import Measures
from .study import Study


def beside_raw(study: Study, raw: Measures, harmonised: Measures) -> pd.DataFrame:
    """The table of harmonised measures, with the participants' variables and the raw measures.

    There is a row for each scan and tract or region. The raw columns' names end in ``_raw``.
    """
    return study.with_participants(harmonised.rows.join(raw.rows[raw.names].add_suffix("_raw")))


def site_effects(study: Study, versions: Mapping[str, Measures]) -> pd.DataFrame:
    """A table of the site's partial η² and p, for each measure and tract or region.

    They are taken over people's means, beyond the covariates. ``versions`` has the ``raw``
    measures and any ``harmonised`` ones, and each gets its own columns.
    """
    raw = versions["raw"]
    participants = study.design_table(raw)
    design = Design.of(participants, str(study.site))
    sites = design.site_indices(participants)
    covariates = design.covariate_matrix(participants)
    means = {
        name: each.per_person(raw.names).loc[participants.index] for name, each in versions.items()
    }
    rows = []
    for (measure, label), column in means["raw"].items():
        row = {"measure": measure, **raw.identities[label], "subjects": column.count()}
        for name, values in means.items():
            eta_squared, p = site_effect(values[measure, label].to_numpy(), sites, covariates)
            row |= {f"eta_squared_{name}": eta_squared, f"p_{name}": p}
        rows.append(row)
    return pd.DataFrame(rows)


def site_deviations(
    study: Study, versions: Mapping[str, Measures], measure: str
) -> dict[str, dict[str, np.ndarray]]:
    """Each person's percent difference from the study's raw mean, averaged over tracts or regions.

    The covariates' effect is removed. The result has an array (people,) for each of the
    ``versions``, raw or harmonised, and within that for each site.
    """
    centre = versions["raw"].per_person([measure]).mean()
    known = study.design_table(versions["raw"])
    found = {}
    for version, measures in versions.items():
        percent = 100 * (measures.per_person([measure]) / centre - 1).mean(axis=1)
        percent = percent.loc[known.index].dropna()
        participants = known.loc[percent.index]
        design = Design.of(participants, str(study.site))
        sites = design.site_indices(participants)
        covariates = design.covariate_matrix(participants)
        adjusted = without_covariates(percent.to_numpy(), sites, covariates)
        found[version] = {name: adjusted[sites == site] for site, name in enumerate(design.sites)}
    return found
