"""Slices that lost signal: simulated drop-outs, clean scans, and what is flagged in real ones."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import data_folder, print_table
from benchmarks.ulf_test import CACHE, SUBJECT, high_field_head, simulate
from testbed.echo_planar import with_dropouts
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.preprocess.gibbs import unring_slices
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.correction import affine, nonlinear
from ulfdmri.algorithms.preprocess.mppca import denoise
from ulfdmri.algorithms.preprocess.outliers.replacement import with_slices_replaced
from ulfdmri.algorithms.preprocess.outliers.screening import VolumeLog, screen_volumes
from ulfdmri.algorithms.preprocess.outliers.slices import Findings, find_outliers
from ulfdmri.algorithms.preprocess.runs.combination import Run
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import shell_gradients, ulf_grid
from ulfdmri.algorithms.simulate.scanner import acquire, magnitude_noise

SNR, DROPPED_SHARE = 25, 0.05


def _prepared(scan: Scan, mask: np.ndarray) -> tuple[Run, Findings]:
    """As the app does at high field, up to the replacement."""
    scan = unring_slices(denoise(scan, mask), 2)
    motion = affine(scan, mask)
    return Run("", scan, mask, motion), find_outliers(scan, mask, motion.voxel_maps, 2, False)


def dropouts() -> Iterator[dict[str, str]]:
    """A real head at 3 mm with motion and eddy currents. FA errors are from its noise-free FA."""
    head = high_field_head(SUBJECT)
    grid = ulf_grid(head, 3.0)
    for directions in (12, 64):
        table = shell_gradients(directions, 1000)
        still = acquire(head, Effects(snr=np.inf), 0, table, grid)
        moving = acquire(
            head, Effects(snr=np.inf, motion=0.7, eddy_currents=0.7), 0, table, grid
        ).scan
        mask, sigma = still.mask, head.tensor.s0[head.white_matter].mean() / SNR
        damaged, dropped = with_dropouts(moving, mask, DROPPED_SHARE, np.random.default_rng(1))
        (clean, flagged), (run, found) = (
            _prepared(
                s.with_data(magnitude_noise(s.data, sigma, 1, np.random.default_rng(0))), mask
            )
            for s in (moving, damaged)
        )
        mended = with_slices_replaced(run.scan, mask, run.motion.voxel_maps, 2, found)
        true = fit_tensor(still.scan, mask).fa
        base, before, after = (
            np.abs(fit_tensor(each.corrected(), mask).fa - true)[mask].mean()
            for each in (clean, run, replace(run, scan=mended))
        )
        yield {
            "Directions": str(directions),
            "Found": f"{np.sum(found.dropped & dropped)} of {dropped.sum()}",
            "FA error: clean, damaged, replaced": f"{base:.4f}, {before:.4f}, {after:.4f}",
            "Undone": f"{(before - after) / (before - base):.0%}",
            "Flagged in the clean scan": _share(flagged, mask),
        }


def _share(findings: Findings, mask: np.ndarray) -> str:
    slices = len(findings.dropped) * mask.any(axis=(0, 1)).sum()
    return f"{findings.dropped.sum()} of {slices} slices, {len(findings.ruined)} volumes"


def low_field() -> Iterator[dict[str, str]]:
    for seed, snr in enumerate((6, 12, 12, 30)):
        simulation = simulate(seed, motion=True, distortion=True, snr=snr)
        scan, mask = simulation.scan, simulation.mask
        assert screen_volumes(scan, VolumeLog(Path(), np.arange(12)), True)[0].all()
        found = find_outliers(scan, mask, nonlinear(scan, mask).voxel_maps, 2, True)
        yield {"Clean 64 mT scan at SNR": str(snr), "Flagged": _share(found, mask)}


def real() -> Iterator[dict[str, str]]:
    """Also draws each flagged slice beside its replacement, into the cache."""
    pictures = []
    for path in sorted(
        [*data_folder().glob("scans/*/dwi/*.gz"), *data_folder().glob("epi/*/dwi/*.gz")]
    ):
        scan, name = read_scan(path), path.name.partition("_dwi")[0]
        assert screen_volumes(scan, VolumeLog(path, np.arange(len(scan.gradients))), True)[0].all()
        run, found = _prepared(scan, mask := brain_mask(scan))
        mended = with_slices_replaced(run.scan, mask, run.motion.voxel_maps, 2, found)
        for volume, index in np.argwhere(found.dropped):
            both = np.vstack([each.data[:, :, index, volume] for each in (run.scan, mended)])
            pictures.append((f"{name[4:]} {volume}:{index}", both.T))
        yield {"Real scan": name, "Flagged": _share(found, mask)}
    figure = Figure(figsize=(16, 2 * (rows := len(pictures) // 5 + 1)), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(rows, 5).flat, pictures, strict=False):
        axes.imshow(image, cmap="gray", origin="lower", vmax=np.percentile(image, 99.5))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(CACHE / "flagged_slices.png")


TABLES = {"dropouts": dropouts, "low-field": low_field, "real": real}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        print_table(TABLES[table]())
