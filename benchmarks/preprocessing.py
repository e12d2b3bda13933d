"""Do denoising and Gibbs removal help, and how good is the brain mask?"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from benchmarks import ulf_test
from benchmarks.common import print_table, real_scan
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.preprocess.gibbs import unring_slices, unring_volumes
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.mppca import denoise
from ulfdmri.algorithms.simulate.brain import synthetic_brain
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
    steps = {
        "none": lambda scan, mask: scan,
        "mppca": denoise,
        "subvoxel-3d": lambda scan, mask: unring_volumes(scan),
    }
    for snr, directions in ((20, 9), (10, 9), (20, 15)):
        scans = [
            ulf_test.simulate(seed, bias=False, snr=snr, directions=directions)
            for seed in ulf_test.SEEDS
        ]
        for name, step in steps.items():
            scores = [ulf_test.score(step(each.scan, each.mask), order=3) for each in scans]
            yield {"SNR": snr, "Volumes": directions + 3, "Step": name} | ulf_test.Score.mean(
                scores
            ).columns()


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


def masks() -> Iterator[dict[str, object]]:
    for snr in (20, 10):
        scans = [ulf_test.simulate(seed, snr=snr) for seed in ulf_test.SEEDS]
        pairs = [(brain_mask(each.scan), each.mask) for each in scans]
        dice = [2 * np.sum(ours & true) / (ours.sum() + true.sum()) for ours, true in pairs]
        yield {"SNR": snr, "Dice with the 3 T mask": f"{np.mean(dice):.3f}"}


if __name__ == "__main__":
    for table in (real_denoising, ulf_steps, ringing, masks):
        print_table(table())
