"""DiffSR against interpolation on the 64 mT test. Name tables to print only those.

accuracy: the test itself. lesion: contrast kept, and none invented. ablation: with Beta-DSW.
conditions: other heads and scanners, one seed each. synthetic: a truth without noise.
"""

import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.common import print_table
from benchmarks.ulf_test import (
    SEEDS,
    Score,
    affected,
    atlas_alone,
    beyond_atlas,
    isotropic_brain,
    score,
    score_of,
    simulate,
    tissue_tensors,
    truth,
)
from ulfdmri.algorithms.bias.methods import BIAS
from ulfdmri.algorithms.dwi.grids import unmask
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate.brain import SyntheticBrain, synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import Simulation, acquire
from ulfdmri.algorithms.superres.methods import SUPERRES

Rows = Iterator[dict[str, str]]
#: Tissue with a true FA below this is grey matter.
GREY_FA = 0.15
#: Each method's name, and the order at which its result is sampled at the truth's voxels.
METHODS = {"Trilinear": 1, "Cubic": 3, "DiffSR": 3}


def diffsr(scan: Scan, mask: np.ndarray, resolution: float = 2.0) -> Scan:
    return SUPERRES.methods["diffsr"](scan, mask, scan.grid.with_resolution(resolution))


def columns(result: Score) -> dict[str, str]:
    """With one more digit where a target lies close."""
    closer = {"FA r": f"{result.fa_r:.3f}", "WM MD": f"{result.wm_md:+.1%}"}
    return result.columns() | closer | {"WM FA": f"{result.wm_fa:+.1%}"}


@cache
def _result(method: str, seed: int, disease: str | None) -> Scan:
    simulation = simulate(seed, bias=False, disease=disease)
    return diffsr(simulation.scan, simulation.mask) if method == "DiffSR" else simulation.scan


def _null(simulation: Simulation, **head: Any) -> Tensor:
    return atlas_alone(
        simulation.scan, register_template(simulation.scan, simulation.mask), **head
    )


def accuracy() -> Rows:
    true = truth().tensor.fa[truth().tissue]
    grey, flat, means = true < GREY_FA, simulate(0, bias=False, brain=isotropic_brain()), []
    nulls = [_null(simulate(seed, bias=False)) for seed in SEEDS]
    yield {
        "Method": "Null: the atlas alone",
        **columns(Score.mean(map(score_of, nulls))),
        "Grey-matter FA (truth)": f"{np.mean([each.fa[grey] for each in nulls]):.3f}",
        "FA of an isotropic brain": "",
        "FA r beyond the atlas": "0",
    }
    for method, order in METHODS.items():
        results = [_result(method, seed, None) for seed in SEEDS]
        added = np.mean([*map(beyond_atlas, (tissue_tensors(r, order) for r in results), nulls)])
        means.append(Score.mean(score(result, order) for result in results))
        grey_fa = np.mean([tissue_tensors(result, order).fa[grey] for result in results])
        isotropic = diffsr(flat.scan, flat.mask) if method == "DiffSR" else flat.scan
        yield {
            "Method": method,
            **columns(means[-1]),
            "Grey-matter FA (truth)": f"{grey_fa:.3f} ({true[grey].mean():.3f})",
            "FA of an isotropic brain": f"{tissue_tensors(isotropic, order).fa.mean():.3f}",
            "FA r beyond the atlas": f"{added:.2f}",
        }
    *others, ours = means
    v1, fa, md = (
        f"{getattr(ours, name) / min(getattr(other, name) for other in others):.2f}"
        for name in ("v1", "fa_mae", "md_mae")
    )
    yield dict(zip("abcdefghij", ["Over the better", v1, fa, "", md, *[""] * 5], strict=True))


def lesion() -> Rows:
    head, ball = truth(), affected("lesion")
    distance = ndimage.distance_transform_edt(~ball, head.grid.voxel_size)
    around = ((distance > 3) & (distance <= 9) & head.white_matter)[head.tissue]
    inside = ball[head.tissue]

    def contrast(md: np.ndarray) -> float:
        return md[around].mean() - md[inside].mean()

    healthy, diseased = (truth(disease).tensor.md[head.tissue] for disease in (None, "lesion"))
    for method, order in METHODS.items():
        well, ill = (
            [tissue_tensors(_result(method, seed, disease), order).md for seed in SEEDS]
            for disease in (None, "lesion")
        )
        change = np.mean(np.subtract(well, ill)[:, inside]) / np.mean((healthy - diseased)[inside])
        ratios = np.concatenate([_local_ratios(md, healthy) for md in well])
        kept = np.mean([contrast(md) for md in ill]) / contrast(diseased)
        darkest = np.mean([_local_ratios(md, healthy).min() for md in ill])
        yield {
            "Method": method,
            "Contrast to surroundings": f"{kept:.0%}",
            "Change from healthy": f"{change:.0%}",
            "Darkest ball, lesioned": f"{darkest:.2f}",
            "Darkest ball, healthy": f"{ratios.min():.2f}",
            "Brightest ball, healthy": f"{ratios.max():.2f}",
        }


def _local_ratios(md: np.ndarray, true: np.ndarray, radius: int = 3) -> np.ndarray:
    """Mean MD over the truth's, in each ball (radius in voxels) that lies wholly in tissue."""
    tissue = truth().tissue
    ball = np.linalg.norm(np.indices((2 * radius + 1,) * 3) - radius, axis=0) <= radius
    centres = ndimage.binary_erosion(tissue, ball)
    found, expected = (ndimage.convolve(unmask(v, tissue), ball)[centres] for v in (md, true))
    return found / expected


def ablation() -> Rows:
    simulation = simulate(0)
    raw, mask = simulation.scan, simulation.mask
    corrected = raw.with_data(raw.data / BIAS.methods["beta-dsw"](raw, mask))
    yield {"Steps": "Null: the atlas alone", **columns(score_of(_null(simulation)))}
    for name, scan in {
        "Neither (cubic)": raw,
        "Beta-DSW (cubic)": corrected,
        "DiffSR": diffsr(raw, mask),
        "Both": diffsr(corrected, mask),
    }.items():
        yield {"Steps": name, **columns(score(scan, 3))}


def conditions() -> Rows:
    cases: dict[str, dict] = {
        "SNR 8": {"snr": 8},
        "SNR 20": {"snr": 20},
        "6 directions": {"directions": 6},
        "MD 20% higher": {"disease": "md"},
        "sub-trio": {"subject": "sub-trio"},
        "Long TR": {"long_tr": True},
        "Long TR, sub-galan": {"long_tr": True, "subject": "sub-galan_acq-ortho"},
    }
    for name, changes in cases.items():
        simulation = simulate(0, **{"bias": False, **changes})
        scan, mask = simulation.scan, simulation.mask
        which = {key: changes[key] for key in ("disease", "subject", "long_tr") if key in changes}
        # A head can judge no detail finer than its own voxels.
        fine = diffsr(scan, mask, truth(**which).grid.voxel_size.max())
        # The atlas was fitted to sub-galan.
        if name in ("sub-trio", "Long TR"):
            null = score_of(_null(simulation, **which), **which)
            yield {"Condition": name, "Method": "Null: the atlas alone", **columns(null)}
        for method, result in (("Cubic", scan), ("DiffSR", fine)):
            yield {"Condition": name, "Method": method, **columns(score(result, 3, **which))}


def synthetic() -> Rows:
    """A brain whose truth holds no noise, also at the b-values of the paper's supplement."""
    brain = synthetic_brain(3)
    for directions, b_value, snr in (9, 700, 20), (20, 3000, 40), (20, 5000, 40):
        simulation = acquire(brain, Effects(snr=snr), 0, ulf_gradients(directions, b_value))
        protocol = {"Protocol": f"{directions} at b={b_value}, SNR {snr}"}
        yield from (protocol | row for row in _against_brain(brain, simulation))


def _against_brain(brain: SyntheticBrain, simulation: Simulation) -> Rows:
    truth = fit_tensor(brain.scan(simulation.scan.gradients), brain.mask)
    white, grey = brain.white_matter, brain.anatomy.grey > 0.9
    results = {"Cubic": simulation.scan, "DiffSR": diffsr(simulation.scan, simulation.mask)}
    for method, scan in results.items():
        fine = Scan(
            resample(scan.data, scan.grid, brain.grid, 3), brain.grid.affine, scan.gradients
        )
        fit = fit_tensor(fine, white | grey)
        yield {
            "Method": method,
            "V1 error": f"{axis_angle(fit.v1, truth.v1)[white & (truth.fa > 0.35)].mean():.1f}°",
            "WM FA MAE": f"{np.abs(fit.fa - truth.fa)[white].mean():.3f}",
            "WM FA (truth)": f"{fit.fa[white].mean():.2f} ({truth.fa[white].mean():.2f})",
            "Grey-matter FA (truth)": f"{fit.fa[grey].mean():.2f} ({truth.fa[grey].mean():.2f})",
            "MD MAE": f"{np.abs(fit.md / truth.md.clip(1e-9) - 1)[white | grey].mean():.1%}",
        }


TABLES = {table.__name__: table for table in (accuracy, lesion, ablation, conditions, synthetic)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name]())
