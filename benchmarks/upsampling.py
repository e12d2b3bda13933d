"""PCCNN against harmonics and the tensor. Name tables to print only those.

real: withheld directions of the raw validation scans. synthetic: against noise-free truth.
shells: from one shell to others. noddi: its maps, through AMICO. variants: at one small budget.
"""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from dipy.data import get_fnames

from benchmarks import long_tr_test, ulf_test
from benchmarks.common import print_table, real_scan
from benchmarks.superres_speed import command_cost
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import bounding_box
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import farthest_point_sampling
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.evaluation import fod_metrics
from ulfdmri.algorithms.evaluation.image_metrics import image_metrics
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.learning.loop import Run
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.superres.angular import harmonic_interpolation
from ulfdmri.algorithms.superres.methods import UPSAMPLING
from ulfdmri.algorithms.superres.pccnn import configurations, training

Rows = Iterator[dict[str, object]]
RIDGES = (1e-6, 3e-4, 1e-3, 2e-3, 4e-3, 8e-3, 0.016, 0.032, 0.1)
SNR, VARIANT_STEPS = 20, 250
pccnn = UPSAMPLING.methods["pccnn"]


def split(
    scan: Scan, count: int, shell: np.ndarray, rng: np.random.Generator | None = None
) -> tuple[Scan, np.ndarray]:
    """The first b0 and ``count`` spread volumes of a shell, and the indices of its others."""
    given = shell[farthest_point_sampling(scan.gradients.directions[shell], count, rng)]
    return scan.select([scan.gradients.is_b0.argmax(), *given]), np.setdiff1d(shell, given)


def best_harmonics(given: Scan, truth: Scan, mask: np.ndarray) -> Scan:
    """With the order and the ridge weight that come closest to the truth."""
    axes, signal = (
        (given.gradients.directions[1:], truth.gradients.directions),
        given.data[..., 1:],
    )
    matrices = [harmonic_interpolation(*axes, *pair).T for pair in product(RIDGES, (2, 4, 6))]
    inside, true = signal[mask][::5], truth.data[mask][::5]
    return truth.with_data(signal @ min(matrices, key=lambda m: np.abs(inside @ m - true).mean()))


def error(found: Scan, truth: Scan, mask: np.ndarray) -> float:
    return np.abs(found.data - truth.data)[mask].mean() / truth.data[mask].mean()


def compared(baseline: Scan, ours: Scan, truth: Scan, mask: np.ndarray) -> dict[str, str]:
    """Cells are the baseline / PCCNN. PSNR and MSSIM are of the first four volumes."""
    span, errors = (
        np.percentile(truth.data[mask], 99),
        [error(s, truth, mask) for s in (baseline, ours)],
    )
    metrics = [
        [image_metrics(s.data[..., v], truth.data[..., v], mask, span) for v in range(4)]
        for s in (baseline, ours)
    ]
    psnr, ssim = (
        [np.mean([m[key] for m in each]) for each in metrics] for key in ("psnr", "ssim")
    )
    return {
        "Absolute error": "{:.2%} / {:.2%}".format(*errors),
        "Change": f"{errors[1] / errors[0] - 1:+.1%}",
        "PSNR (dB)": "{:.1f} / {:.1f}".format(*psnr),
        "MSSIM": "{:.3f} / {:.3f}".format(*ssim),
    }


def real() -> Rows:
    """Pooled over three random starts of the sampling. Only the first 20 directions are used, so
    that no target repeats an input.
    """
    for name, count in product(("sub-trio2mm", "sub-trio"), (6, 10)):
        scan, mask = read_scan(real_scan(name)), long_tr_test.truth(None, name).mask
        shell, draws = np.flatnonzero(~scan.gradients.is_b0)[:20], []
        for seed in ulf_test.SEEDS:
            given, others = split(scan, count, shell, np.random.default_rng(seed))
            truth = scan.select(others)
            found = best_harmonics(given, truth, mask), pccnn(given, mask, truth.gradients)
            draws.append([each.data for each in (*found, truth)])
        pooled = (truth.with_data(np.concatenate(each)) for each in zip(*draws, strict=True))
        yield {"Scan": f"`{name}`", "From": count} | compared(*pooled, np.concatenate([mask] * 3))


@cache
def _slab(*b_values: int, directions: int = 60) -> tuple[Scan, Scan, np.ndarray]:
    """24 mm of a synthetic brain that no training saw: without noise, with it, and its mask."""
    brain = synthetic_brain(11, lesions=1)
    box = (*bounding_box(brain.mask)[:2], slice(46, 58))
    gradients, tissue = shell_gradients(directions, *b_values), brain.compartments().within(box)
    clean = Scan(tissue.signal(gradients), brain.grid.cropped(box).affine, gradients)
    noisy = magnitude_noise(clean.data, 1 / SNR, 1, np.random.default_rng(0))
    return clean, clean.with_data(noisy), brain.mask[box]


def synthetic() -> Rows:
    """FODs are CSD's, in white matter. Their cells are the input alone / PCCNN."""
    for b_value, count in (*product([1000], (6, 10, 20)), (700, 9), (3000, 6)):
        clean, noisy, mask = _slab(b_value)
        given, others = split(noisy, count, clean.gradients.shells[b_value])
        truth, dense = clean.select(others), pccnn(given, mask, clean.gradients[np.r_[0, others]])
        row = compared(best_harmonics(given, truth, mask), dense.select(np.s_[1:]), truth, mask)
        white = fit_tensor(clean, mask).fa > 0.3
        true, *fods = (
            FOD.methods["csd"](s, white, FodOptions()).wm[white] for s in (clean, given, dense)
        )
        correlations = [fod_metrics.angular_correlation(fod, true).mean() for fod in fods]
        lobes = fod_metrics.lobes(true)
        densities = [
            np.nanmean(fod_metrics.density_errors(fod_metrics.lobes(f), lobes)) for f in fods
        ]
        yield {"b": b_value, "From": count, **row} | {
            "FOD correlation": "{:.3f} / {:.3f}".format(*correlations),
            "Fibre density error": "{:.3f} / {:.3f}".format(*densities),
        }


def by_tensor(given: Scan, mask: np.ndarray, table: Gradients) -> Scan:
    tensor = fit_tensor(given, mask)
    return Scan(np.minimum(tensor.predict(table), tensor.s0[..., None]), given.affine, table)


def shells() -> Rows:
    """Cells are tensor extrapolation / PCCNN."""
    clean, noisy, mask = _slab(1000, 2000, 3000, directions=30)
    for count, b_value in product((6, 10, 20), (2000, 3000)):
        given = split(noisy, count, clean.gradients.shells[1000])[0]
        truth = clean.select(clean.gradients.shells[b_value])
        found = by_tensor(given, mask, truth.gradients), pccnn(given, mask, truth.gradients)
        label = {"Scan": "Synthetic", "From": f"{count} at b=1000", "To": f"b={b_value}"}
        yield label | compared(*found, truth, mask)

    scan = read_scan(get_fnames(name="small_101D")[0])
    mask, table = np.ones(scan.grid.shape, bool), scan.gradients
    source = min(table.shells, key=lambda b_value: abs(b_value - 1500))
    given = split(scan, len(table.shells[source]), table.shells[source])[0]
    truth = scan.select(np.flatnonzero((table.bvals > 1700) & (table.bvals < 3200)))
    found = by_tensor(given, mask, truth.gradients), pccnn(given, mask, truth.gradients)
    label = {"Scan": "`small_101D` (real)", "From": f"{len(given.gradients) - 1} at b={source}"}
    yield label | {"To": "b=1800 to 3100"} | compared(*found, truth, mask)


def _noddi_maps(scans: list[Scan], mask: np.ndarray) -> list[np.ndarray]:
    """Neurite density, dispersion and free water (V, 3), for scans with one gradient table."""
    import amico
    import nibabel

    table, maps = scans[0].gradients, []
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        amico.setup()
        scheme, image = Path(folder, "scheme.txt"), Path(folder, "dwi.nii")
        rows = np.column_stack([table.directions, table.bvals])
        np.savetxt(scheme, rows, header="VERSION: BVECTOR", comments="")
        for scan in scans:
            nibabel.save(nibabel.Nifti1Image(scan.data[mask][:, None, None], np.eye(4)), image)
            fit = amico.Evaluation(folder)
            fit.load_data(image.name, scheme.name)
            fit.set_model("NODDI")
            fit.generate_kernels(regenerate=False)
            fit.load_kernels()
            fit.fit()
            maps.append(fit.RESULTS["MAPs"][:, 0, 0].copy())
    return maps


def noddi() -> Rows:
    """Mean absolute errors against the fit to all three shells without noise."""
    clean, noisy, mask = _slab(1000, 2000, 3000, directions=30)
    scans = {}
    for count in (6, 10, 20):
        given = split(noisy, count, clean.gradients.shells[1000])[0]
        scans[count, "Tensor"] = by_tensor(given, mask, clean.gradients)
        scans[count, "PCCNN"] = pccnn(given, mask, clean.gradients)
    sample = mask & (np.random.default_rng(0).random(mask.shape) < 0.06)
    true, *maps = _noddi_maps(
        [clean, *scans.values()], sample & (fit_tensor(clean, mask).md < 1.2e-3)
    )
    for (count, method), found in zip(scans, maps, strict=True):
        errors = (f"{value:.3f}" for value in np.abs(found - true).mean(axis=0))
        names = "Neurite density", "Dispersion", "Free water"
        yield {"From": count, "Method": method} | dict(zip(names, errors, strict=True))


def variants() -> Rows:
    """The validation error of each, on patches of a real scan and a synthetic brain held out."""
    elition, sagittal, galan = (
        training.real_heads(name, read_scan(real_scan(name)))
        for name in ("sub-elition", "sub-sagittal_run-1", "sub-galan_acq-ortho")
    )
    *brains, spare = map(training.synthetic_head, range(100, 103))
    compact = configurations.CONFIGURATIONS["compact"]
    compact = replace(compact, schedule=replace(compact.schedule, steps=VARIANT_STEPS))
    for variant in configurations.VARIANTS:
        configuration = replace(compact, variant=variant)
        weights = training.fit(elition + sagittal, brains, [*galan, spare], configuration, Run())
        first, *_, last = (row["validation"] for row in weights.details["history"])
        yield {"Variant": f"`{variant}`", "Untrained": f"{first:.4f}", "Trained": f"{last:.4f}"}


def speed() -> Rows:
    yield command_cost("upsample")


TABLES = {table.__name__: table for table in (real, synthetic, shells, noddi, variants, speed)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    for chosen in sys.argv[1:] or TABLES:
        print_table(TABLES[chosen]())
