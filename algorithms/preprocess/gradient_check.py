"""Finding flipped or swapped gradient axes by fibre coherence (Schilling 2019).

A fibre leads to more of itself. With a wrong table, V1 points out of its bundle instead.
"""

from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..dwi.fsl_tables import fsl_to_world
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..dwi.tensor import MATRIX_INDEX, fit_tensor

# These lengths in mm gave the clearest verdicts on simulated 64 mT scans, among seven settings.
#: Anisotropy is kept between these two Gaussians: finer is noise, and broader is the bias field.
_NOISE_SCALE, _BIAS_SCALE = 2.0, 12.0
#: The distance to the neighbours that a voxel is compared with.
_STEP = 6.0
#: Errors are judged by the scatter between cubes of this side, since neighbours share them.
_BLOCK = 16.0
#: With fewer cubes there is no verdict. Chosen by hand.
_FEWEST_BLOCKS = 30
#: The most voxels that are scored. Chosen by hand.
_SAMPLES = 20_000
#: Only tissue above this percentile of anisotropy is scored. Chosen by hand.
_ANISOTROPY_PERCENTILE = 60
#: Standard errors by which a table must beat the given one, and then every other. Without any
#: fibres, one of 23 tables passes the first in fewer than 1 scan of 10,000.
_Z_OVER_GIVEN, _Z_OVER_OTHERS = 4.5, 2.5
#: Tissue keeps this share of the weighted signal around it. Fluid does not, and is noisy. Chosen
#: by hand.
_TISSUE_LEVEL = 0.6
#: mm²/s. Less anisotropy than this is rounding error. Chosen by hand.
_LEAST_ANISOTROPY = 1e-6


@dataclass(frozen=True, eq=False)
class TableFault:
    """A flip or a swap of the gradient table's axes.

    ``repair`` is the signed permutation (3, 3) that mends the ``.bvec`` file's vectors.
    """

    repair: np.ndarray

    def __str__(self) -> str:
        sources = np.abs(self.repair).argmax(axis=1)
        signs = self.repair.sum(axis=1)
        moved = [name for axis, name in enumerate("xyz") if sources[axis] != axis]
        if not moved:
            return f"the {'xyz'[signs.argmin()]} axis of the gradients is flipped"
        right = ", ".join(
            "-" * int(sign < 0) + "xyz"[source]
            for sign, source in zip(signs, sources, strict=True)
        )
        axes = " and ".join(moved)
        return f"the {axes} axes of the gradients are swapped (x, y, z should be {right})"

    def repaired(self, scan: Scan, rotations: np.ndarray | None = None) -> Scan:
        """The scan with the flip or swap of its gradient table undone.

        ``rotations`` (N, 3) are the head's rotation vectors, in degrees and world RAS+, if motion
        correction has already rotated the gradients.
        """
        frame = fsl_to_world(scan.affine)
        repair = frame @ self.repair @ frame.T
        if rotations is not None:
            matrices = Rotation.from_rotvec(rotations, degrees=True).as_matrix()
            repair = matrices.mT @ repair @ matrices
        return replace(scan, gradients=scan.gradients.rotated(repair))


class TableCheck(NamedTuple):
    """The verdict of checking a gradient table for flipped or swapped axes.

    ``fault`` is the flip or swap that was clearly found, if any. ``confirmed`` is true if the
    table as given clearly fits best. Weak evidence sets neither.
    """

    fault: TableFault | None = None
    confirmed: bool = False


def check_table(scan: Scan, mask: np.ndarray) -> TableCheck:
    """Check the gradient table against all flips and swaps of its axes, by fibre coherence.

    The scan must be corrected for motion.
    """
    repairs = _repairs()
    scores = _coherence(scan, mask, repairs)
    if scores.shape[1] < _FEWEST_BLOCKS:
        return TableCheck()
    best = int(scores.sum(axis=1).argmax())
    differences = scores[best] - scores
    z_scores = (
        differences.mean(axis=1)
        * np.sqrt(differences.shape[1])
        / differences.std(axis=1).clip(1e-30)
    )
    if np.delete(z_scores, best).min() < _Z_OVER_OTHERS:
        return TableCheck()
    if best == 0:
        return TableCheck(confirmed=True)
    return TableCheck(TableFault(repairs[best]) if z_scores[0] > _Z_OVER_GIVEN else None)


def _coherence(scan: Scan, mask: np.ndarray, repairs: list[np.ndarray]) -> np.ndarray:
    """The fibre coherence (repairs, blocks) under each table repair, by 16 mm cube of tissue.

    A repair P is a signed permutation (3, 3) of the ``.bvec`` axes. The coherence is Σ
    dᵀ·PÂ(x)Pᵀ·d × A(x):(A(x + d) + A(x − d)) over points x and 6 mm steps d, where A is the
    band-passed traceless tensor and Â is A at unit norm. The sum is odd in A, so noise adds
    nothing to it on average, however it is correlated.
    """
    anisotropy, tissue = _local_anisotropy(scan, mask)
    strength = np.linalg.norm(anisotropy, axis=-1)
    least = np.percentile(strength[tissue], _ANISOTROPY_PERCENTILE) if tissue.any() else 0
    voxels = np.argwhere(tissue & (strength > max(least, _LEAST_ANISOTROPY)))
    if not len(voxels):
        return np.zeros((len(repairs), 0))
    voxels = voxels[:: len(voxels) // _SAMPLES + 1]
    tensors = anisotropy[tuple(voxels.T)][:, MATRIX_INDEX]
    points = scan.grid.to_world(voxels)
    steps = _STEP * hemisphere(6)
    around = sample(anisotropy, scan.grid, points + np.stack([steps, -steps])[:, :, None]).sum(0)
    similarity = np.einsum("dvij,vij->dv", around[..., MATRIX_INDEX], tensors, dtype=float)
    extent = np.einsum("dv,di,dj->vij", similarity, steps, steps)
    unit = tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True)
    blocks = np.unique(points // _BLOCK, axis=0, return_inverse=True)[1].ravel()
    frame = fsl_to_world(scan.affine)
    matrices = (frame @ repair @ frame.T for repair in repairs)
    return np.array([np.bincount(blocks, (p @ unit @ p.T * extent).sum((1, 2))) for p in matrices])


def _local_anisotropy(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The band-passed traceless diffusion tensor (X, Y, Z, 6), and the tissue mask (X, Y, Z).

    The tensor is in mm²/s and world RAS+, ordered xx, xy, xz, yy, yz, zz. It keeps the detail
    between Gaussians of σ 2 and 12 mm. The tissue is ``mask`` without its rim and its fluid.
    """

    def smoothed(image: np.ndarray, sigma: float) -> np.ndarray:
        widths = sigma / scan.grid.voxel_size
        return ndimage.gaussian_filter(image, widths, truncate=2.5, axes=(0, 1, 2))

    def background(image: np.ndarray, region: np.ndarray) -> np.ndarray:
        coverage = smoothed(region.astype(np.float32), _BIAS_SCALE).clip(1e-3)
        return smoothed(image * region, _BIAS_SCALE) / coverage

    weighted = scan.mean_weighted
    rim = round(min(scan.acquired_voxel_size / scan.grid.voxel_size))
    tissue = ndimage.binary_erosion(mask, iterations=rim)
    tissue &= weighted > _TISSUE_LEVEL * background(weighted, mask)
    tensor = fit_tensor(scan, mask, reweightings=0).diffusivity
    tensor[..., [0, 3, 5]] -= tensor[..., [0, 3, 5]].mean(axis=-1, keepdims=True)
    detail = (tensor - background(tensor, tissue[..., None])) * tissue[..., None]
    return smoothed(detail, _NOISE_SCALE), tissue


def _repairs() -> list[np.ndarray]:
    """The 24 signed permutation matrices (3, 3) that flip or swap a gradient table's axes.

    A matrix and its negative give the same table, so only one of them is listed. The first is the
    identity.
    """
    signs = [sign for sign in product((1, -1), repeat=3) if sum(sign) > 0]
    return [
        np.diag(sign) @ np.eye(3)[list(order)]
        for order in permutations(range(3))
        for sign in signs
    ]
