"""A simulated longitudinal study at three sites, with its truth. No image is made."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from ulfdmri.algorithms.tracts.definitions import load_definitions

#: The SD of FA between people, and between one person's visits.
BETWEEN, WITHIN = 0.02, 0.01


@dataclass(frozen=True, eq=False)
class Visits:
    """``table`` has a row for each visit, ``fa`` is (visits, tracts), ``profiles`` has nodes."""

    table: pd.DataFrame
    fa: np.ndarray
    profiles: np.ndarray

    @property
    def scans(self):
        return self.table.participant_id + "_" + self.table.session_id


def simulate_visits(
    sizes=(30, 18, 9), seed=0, tracts=4, rate=0.0, missed=0.25, travel=0.0, nodes=50
):
    """Patients are 8 years older, and commoner at the later sites, which are higher and noisier.

    FA falls by 0.002 a year, and in patients by ``rate`` more. A share of later visits is
    ``missed``, and a share of them is at another site.
    """
    rng, home = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    shares = np.linspace(0.25, 0.7, len(sizes))
    patient = np.concatenate(
        [rng.permutation(n) < s * n for n, s in zip(sizes, shares, strict=True)]
    )
    baseline, male = 50 + 8 * patient + rng.normal(0, 8, len(home)), rng.random(len(home)) < 0.5
    person, visit = np.nonzero((rng.random((len(home), 3)) >= missed) | (np.arange(3) == 0))
    moved = (rng.random(len(person)) < travel) & (visit > 0)
    site = np.where(moved, rng.integers(len(sizes), size=len(person)), home[person])
    years = visit * rng.uniform(1.7, 2.3, len(person))
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{number:04}" for number in person + 1],
            "session_id": [f"ses-{number}" for number in visit + 1],
            "site": [f"site{number}" for number in site + 1],
            "group": np.where(patient[person], "patient", "control"),
            "sex": np.where(male[person], "M", "F"),
            "age": (baseline[person] + years).round(2),
            "years": years.round(2),
        }
    )

    def noise(count):
        """Of unit SD in a tract's mean. A third of its variance is shared by the tracts."""
        along = ndimage.gaussian_filter1d(rng.normal(size=(count, tracts, nodes)), 3)
        level = rng.normal(0, 3**-0.5, (count, 1, 1)) + rng.normal(
            0, 1.5**-0.5, (count, tracts, 1)
        )
        return level + 3 * (along - along.mean(axis=-1, keepdims=True))

    scale = np.linspace(0.85, 1.25, len(sizes))[site, None, None]
    offsets = 0.02 * np.arange(len(sizes))[:, None] + rng.normal(0, 0.008, (len(sizes), tracts))
    expected = 0.45 - 0.002 * (table.age - 50) + rate * patient[person] * table.years
    profiles = (expected.to_numpy()[:, None] + offsets[site])[..., None]
    profiles = profiles + scale * (
        BETWEEN * noise(len(home))[person] + WITHIN * noise(len(person))
    )
    return Visits(table, profiles.mean(axis=-1), profiles)


def write_visits(root: Path, visits: Visits, profiles=True, columns=None):
    """``root/out`` as the participant level writes it, and ``root/bids`` with tables of sessions.

    ``columns`` are further measures, each FA times a factor and a little noise.
    """
    definitions, rng = load_definitions()[: visits.fa.shape[1]], np.random.default_rng(0)
    names = pd.DataFrame(
        [(each.name, each.hemisphere) for each in definitions], columns=["tract", "hemisphere"]
    )
    saving, nodes = {"sep": "\t", "index": False, "na_rep": "n/a"}, visits.profiles.shape[-1]
    for scan, fa, profile in zip(visits.scans, visits.fa, visits.profiles, strict=True):
        folder = root.joinpath("out", *scan.split("_"), "dwi")
        folder.mkdir(parents=True)
        more = {name: k * fa * rng.normal(1, 0.01, len(fa)) for name, k in (columns or {}).items()}
        names.assign(fa=fa, **more).to_csv(folder / f"{scan}_desc-tracts_stats.tsv", **saving)
        if profiles:
            rows = names.loc[names.index.repeat(nodes)].assign(
                node=np.tile(np.arange(nodes) + 1, len(fa)), fa=profile.ravel()
            )
            rows.to_csv(folder / f"{scan}_desc-tractprofiles_stats.tsv", **saving)
    for subject, own in visits.table.groupby("participant_id"):
        (root / "bids" / subject).mkdir(parents=True)
        own[["session_id", "site", "age", "years"]].to_csv(
            root / "bids" / subject / f"{subject}_sessions.tsv", **saving
        )
    people = visits.table[["participant_id", "group", "sex"]].drop_duplicates()
    people.to_csv(root / "bids/participants.tsv", **saving)


def simulate_travellers(sd_ratio, seed=0, people=60, travellers=30, tracts=8):
    """Two sites with equal noise, whose cohorts' SDs differ by a ratio. Nobody truly changes.

    Gives a table of sites indexed by person, and values (rows, tracts) in the first cohort's SD.
    The last rows are the second visits of the first ``travellers`` rows, at the other site.
    """
    rng, home = np.random.default_rng(seed), np.arange(2 * people) % 2
    person = np.r_[np.arange(2 * people), np.arange(travellers)]
    site = np.r_[home, 1 - home[:travellers]]
    levels = rng.normal(size=(2 * people, tracts)) * np.where(home, sd_ratio, 1)[:, None]
    offsets = rng.normal(1, 0.3, tracts)
    values = levels[person] + site[:, None] * offsets + rng.normal(0, 0.1, (len(person), tracts))
    table = pd.DataFrame({"site": np.array(["A", "B"])[site]}, [f"sub-{n}" for n in person])
    return table, values


def travellers_change(table, values):
    """The SD and the mean of the change from site A to site B, pooled over the tracts."""
    paired = pd.DataFrame(values, [table.index, table.site]).unstack().dropna()
    change = paired.xs("B", axis=1, level=1) - paired.xs("A", axis=1, level=1)
    return float(np.sqrt(change.var().mean())), float(change.mean().mean())
