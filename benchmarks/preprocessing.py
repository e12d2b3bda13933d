"""Do denoising and Gibbs removal help, and is the SNR right? Name tables to run only those."""

import sys
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from benchmarks import ulf_test
from benchmarks.common import print_table, real_scan
from benchmarks.motion import through_bias_stage
from ulfdmri import super_resolve
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.resolution import with_measured_resolution
from ulfdmri.algorithms.dwi.sampling import resample_mask
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.evaluation.quality import signal_to_noise
from ulfdmri.algorithms.preprocess.gibbs import unring_slices, unring_volumes
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.correction import nonlinear
from ulfdmri.algorithms.preprocess.mppca import denoise
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.kspace import Readout
from ulfdmri.algorithms.simulate.scanner import magnitude_noise


def errors(scan: Scan, truth: Tensor, tissue: np.ndarray) -> dict[str, str]:
    fit, white = fit_tensor(scan, tissue), tissue & (truth.fa > 0.35)
    return {
        "V1 error": f"{axis_angle(fit.v1, truth.v1)[white].mean():.1f}°",
        "FA MAE": f"{np.abs(fit.fa - truth.fa)[tissue].mean():.3f}",
        "MD MAE": f"{np.abs(fit.md - truth.md)[tissue].mean() / truth.md[tissue].mean():.1%}",
    }


def spread_volumes(gradients: Gradients, count: int) -> list[int]:
    """The first b0, and the directions nearest to an even set."""
    chosen = [int(gradients.is_b0.argmax())]
    for axis in hemisphere(count):
        nearness = np.abs(gradients.directions @ axis)
        nearness[chosen] = -1
        chosen.append(int(nearness.argmax()))
    return chosen


def real_denoising() -> Iterator[dict[str, object]]:
    """Part of one half of a real scan, against the other half, whose noise is its own."""
    scan = read_scan(real_scan("sub-trio2mm"))
    mask, first, second = brain_mask(scan), scan.select(slice(21)), scan.select(slice(21, None))
    inner = ndimage.binary_erosion(mask, iterations=2)
    truth = fit_tensor(second, inner)
    for directions in (6, 9, 12, 20):
        part = first.select(spread_volumes(first.gradients, directions))
        for name, result in (("none", part), ("mppca", denoise(part, mask))):
            yield {"Volumes": directions + 1, "Denoising": name} | errors(
                result, truth, inner & (truth.md < 1.2e-3)
            )


def ulf_steps() -> Iterator[dict[str, object]]:
    """Each step in its place in the app's chain, on the 64 mT test with bias and motion."""
    steps = {
        "none": lambda scan, mask: scan,
        "mppca": denoise,
        "subvoxel-3d": lambda scan, mask: unring_volumes(scan),
    }
    for snr in (12, 20):
        scan = ulf_test.simulate(0, motion=True, snr=snr).scan
        for name, step in steps.items():
            corrected = through_bias_stage(step(scan, brain_mask(scan)))
            fine = super_resolve(corrected, brain_mask(corrected))
            yield {"SNR": snr, "Step": name} | ulf_test.score(fine, order=3).columns()


def reported_snr() -> Iterator[dict[str, object]]:
    """The SNR that the report gives, for a moving head in correlated noise."""
    for snr, filling in ((8, 1), (12, 1), (20, 1), (12, 1.5)):
        readout = Readout(zero_filling=(filling,) * 3)
        result = ulf_test.simulate(0, motion=True, snr=snr, readout=readout)
        raw = with_measured_resolution(result.scan)
        aligned, head = nonlinear(raw, result.mask).apply(raw), ulf_test.truth()
        white = resample_mask(head.white_matter, head.grid, raw.grid)
        found = signal_to_noise(aligned, result.mask, white, raw)["snr_b0"]
        true = np.median(aligned.mean_b0[white]) / result.sigma
        yield {"Zero-filling": filling, "True SNR": f"{true:.1f}", "Reported": f"{found:.1f}"}


def ringing() -> Iterator[dict[str, object]]:
    """A 1.25 mm synthetic slab whose k-space is cut to 2.5 mm, against its voxels' means."""
    gradients = Gradients([0] + [1000] * 12, np.vstack([np.zeros(3), hemisphere(12)]))
    brain = synthetic_brain(100, voxel_size=1.25)
    x, y, z = (length // 4 * 4 for length in brain.grid.shape)
    box = np.s_[:x, :y, z // 2 : z // 2 + 16]
    fine = brain.signal(gradients)[box]
    weights = np.array([0.25, 0.5, 0.25])
    mean = ndimage.convolve1d(ndimage.convolve1d(fine, weights, 0), weights, 1)[::2, ::2]
    spectrum = fft.fftshift(fft.fft2(fine, axes=(0, 1)), (0, 1))[
        x // 4 : -x // 4, y // 4 : -y // 4
    ]
    cut = np.abs(fft.ifft2(fft.ifftshift(spectrum, (0, 1)), axes=(0, 1))) / 4
    affine, mask = np.diag([2.5, 2.5, 2.5, 1]), brain.mask[box][::2, ::2]
    truth = fit_tensor(Scan(mean, affine, gradients), mask)
    for snr in (np.inf, 40):
        sigma = fine[..., 0][brain.white_matter[box]].mean() / snr
        scan = Scan(magnitude_noise(cut, sigma, 1, np.random.default_rng(0)), affine, gradients)
        for name, result in (("none", scan), ("subvoxel", unring_slices(scan))):
            yield {"SNR": snr, "Gibbs removal": name} | errors(
                result, truth, mask & (truth.md < 1.2e-3)
            )


if __name__ == "__main__":
    tables = {each.__name__: each for each in (real_denoising, ulf_steps, reported_snr, ringing)}
    for name in sys.argv[1:] or tables:
        print_table(tables[name]())
