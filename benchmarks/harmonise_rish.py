"""RISH on two simulated sites: how much of a site's offset goes, and how far V1 moves.

Each subject is another synthetic brain, registered to the template by the app's own method. Those
of the second site are also scanned at the first, which gives the truth and is never fitted to.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.common import print_table
from benchmarks.ulf_test import CACHE
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.sampling import resample_mask
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.harmonise.protocols import CommonProtocol
from ulfdmri.algorithms.harmonise.rish import apply_scales, fit_scales, rish_features
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire

PER_SITE = 6
#: The smoothing was chosen on the brains from 5000, and the tissues on these.
FIRST_BRAIN = 5100
#: How the second site differs: its scanner, and the b-value that it truly applies for 700.
SITES = {
    "Gradients 15% too strong, blurrier": (Effects(point_spread=5.5), 805.0),
    "Gradients 15% too weak, noisier": (Effects(snr=12), 595.0),
}
MEASURES = (("WM", "FA"), ("WM", "MD"), ("GM", "FA"), ("GM", "MD"))


@dataclass(frozen=True, eq=False)
class Subject:
    """``scans`` are by site, the first being ``reference``. They lie in one pose."""

    scans: dict[str, Scan]
    mask: np.ndarray
    tissues: dict[str, np.ndarray]
    transform: TemplateTransform


def _subject(seed: int, travels: bool) -> Subject:
    path = CACHE / "rish" / f"{FIRST_BRAIN + seed}.pickle"
    if not path.exists():
        brain, nominal = synthetic_brain(FIRST_BRAIN + seed), ulf_gradients()
        first = acquire(brain, Effects(), seed)
        scans, grid = {"reference": first.scan}, first.scan.grid
        for name, (effects, b_value) in SITES.items() if travels else ():
            applied = acquire(brain, effects, 100 + seed, ulf_gradients(b_value=b_value))
            scans[name] = Scan(applied.scan.data, grid.affine, nominal)
        tissues = {"WM": brain.white_matter, "GM": brain.anatomy.grey > 0.7}
        tissues = {name: resample_mask(mask, brain.grid, grid) for name, mask in tissues.items()}
        subject = scans, first.mask, tissues, register_template(first.scan, first.mask)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(subject))
    return Subject(*pickle.loads(path.read_bytes()))


def _means(subjects: list[Subject], scans: list[Scan]) -> tuple[np.ndarray, np.ndarray]:
    """The `MEASURES` over the subjects, and V1 (V, 3) in all of their white matter."""
    fits = [(fit_tensor(scan, s.mask), s.tissues) for s, scan in zip(subjects, scans, strict=True)]
    means = [
        [getattr(fit, name.lower())[tissues[tissue]].mean() for tissue, name in MEASURES]
        for fit, tissues in fits
    ]
    return np.mean(means, axis=0), np.vstack([fit.v1[tissues["WM"]] for fit, tissues in fits])


def _features(subjects: list[Subject], site: str, common: CommonProtocol) -> list[np.ndarray]:
    return [rish_features(s.scans[site], s.mask, s.transform, common) for s in subjects]


def _rows() -> Iterator[dict[str, str]]:
    home = [_subject(seed, False) for seed in range(PER_SITE)]
    away = [_subject(PER_SITE + seed, True) for seed in range(PER_SITE)]
    scan = home[0].scans["reference"]
    common = CommonProtocol.of(Protocol(scan.grid, scan.gradients))
    fitted = _features(home, "reference", common)
    cohort = np.repeat([0, 1], PER_SITE), np.empty((2 * PER_SITE, 0)), np.ones(2 * PER_SITE)
    target, true = (_means(site, [s.scans["reference"] for s in site])[0] for site in (home, away))
    for site in SITES:
        scales = fit_scales(fitted + _features(away, site, common), *cohort, reference=0)[1]
        scans = [apply_scales(s.scans[site], s.mask, s.transform, common, scales) for s in away]
        raw, raw_v1 = _means(away, [s.scans[site] for s in away])
        after, v1 = _means(away, scans)
        between, against = (1 - abs((after - aim) / (raw - aim)) for aim in (target, true))
        for index, measure in enumerate(MEASURES):
            yield {
                "Second site": site,
                "Measure": " ".join(measure),
                "Offset": f"{raw[index] / true[index] - 1:+.1%}",
                "Removed, between the sites' means": f"{between[index]:.0%}",
                "Removed, against the truth": f"{against[index]:.0%}",
                "V1 moved": f"{axis_angle(raw_v1, v1).mean():.2f}°",
            }


if __name__ == "__main__":
    print_table(_rows())
