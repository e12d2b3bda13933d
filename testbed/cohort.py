"""Tract measures of a simulated multisite cohort, with their truth. No image is made."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ulfdmri.algorithms.io.tables import write_tsv
from ulfdmri.algorithms.tracts.definitions import load_definitions


@dataclass(frozen=True, eq=False)
class Cohort:
    """``participants`` has site, age and group. The rest is in units of one person's noise.

    ``observed`` (people, tracts) are the ``true`` values as each site measures them, with its
    ``offsets`` (sites, tracts) and a factor on the noise. ``slopes`` (tracts,) are per year.
    """

    participants: pd.DataFrame
    true: np.ndarray
    observed: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray


def simulate_cohort(
    sizes: Sequence[int],
    seed: int = 0,
    tracts: int = 24,
    patient_shares: Sequence[float] | float = 0.5,
    ageing: float = -0.05,
) -> Cohort:
    """Sites 2 noise units apart, whose mean ages run from 35 to 65. The groups do not differ.

    A third of the noise's variance is shared by a person's tracts.
    """
    rng, count = np.random.default_rng(seed), len(sizes)
    sites = np.repeat(np.arange(count), sizes)
    ages = np.linspace(35, 65, count)[sites] + 10 * rng.standard_normal(len(sites))
    shares = zip(sizes, np.broadcast_to(patient_shares, count), strict=True)
    patient = np.concatenate([rng.permutation(size) < share * size for size, share in shares])
    slopes = ageing * rng.uniform(0.5, 1.5, tracts)
    noise = rng.normal(0, (1 / 3) ** 0.5, (len(sites), 1))
    noise = noise + rng.normal(0, (2 / 3) ** 0.5, (len(sites), tracts))
    offsets = 2 * (np.arange(count)[:, None] - (count - 1) / 2) + rng.normal(
        0, 0.5, (count, tracts)
    )
    factors = np.linspace(0.8, 1.3, count)[:, None] * rng.lognormal(0, 0.1, (count, tracts))
    expected = np.outer(ages - 50, slopes)
    participants = pd.DataFrame(
        {
            "site": [f"site{site + 1}" for site in sites],
            "age": ages.round(1),
            "group": np.where(patient, "patient", "control"),
        },
        index=pd.Index([f"sub-{n:04}" for n in range(1, len(sites) + 1)], name="participant_id"),
    )
    observed = expected + offsets[sites] + factors[sites] * noise
    return Cohort(participants, expected + noise, observed, offsets, slopes)


def write_outputs(root: Path, cohort: Cohort, values: np.ndarray, session: str = "") -> None:
    """Write values (people, tracts) as the participant level's tables, with participants.tsv."""
    rng, definitions = np.random.default_rng(0), load_definitions()[: values.shape[1]]
    typical = np.linspace(0.35, 0.55, len(definitions))
    for subject, own in zip(cohort.participants.index, values, strict=True):
        folder, name = root / subject / session / "dwi", "_".join(filter(None, (subject, session)))
        folder.mkdir(parents=True)
        fa, md = typical + 0.02 * own, 1e-3 * (1.2 - typical - 0.02 * rng.permutation(own))
        finest = {"volume_mm3": 4e4 * fa, "fa": fa, "md": md, "ad": 1.6 * md, "rd": 0.7 * md}
        finest["v1_coherence"] = fa**0.5
        acquired = {
            f"{key}_acquired": v * rng.normal(0.9, 0.02, len(v)) for key, v in finest.items()
        }
        tracts = {
            "tract": [d.name for d in definitions],
            "hemisphere": [d.hemisphere for d in definitions],
        }
        table = pd.DataFrame({**tracts, "streamlines": 400, **finest, **acquired})
        write_tsv(folder / f"{name}_desc-tracts_stats.tsv", table.to_dict("records"))
        quality = {
            "snr_b0": rng.normal(20, 2),
            "motion_mean_mm": rng.normal(2, 0.3),
            "warnings": [],
        }
        (folder / f"{name}_desc-quality_stats.json").write_text(json.dumps(quality))
    write_tsv(root / "participants.tsv", cohort.participants.reset_index().to_dict("records"))
