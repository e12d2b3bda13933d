"""Finding flipped or swapped gradient axes by fibre coherence (Schilling 2019).

A fibre leads to more of itself. With a wrong table, V1 points out of its bundle instead.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy import ndimage

from ..dwi.fsl_tables import fsl_to_world
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..dwi.tensor import MATRIX_INDEX, fit_tensor

#: Millimetres: anisotropy smoother than this is shading, not anatomy.
_SHADING_SCALE = 10.0
_STEP = 6.0
_SAMPLES = 4000
#: Standard errors by which another table must beat the given one.
_SIGNIFICANCE = 6.0


@dataclass(frozen=True, eq=False)
class TableFault:
    """``repair`` is the signed permutation (3, 3) that mends the ``.bvec`` file's vectors."""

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

    def repaired(self, scan: Scan) -> Scan:
        frame = fsl_to_world(scan.affine)
        return Scan(scan.data, scan.affine, scan.gradients.rotated(frame @ self.repair @ frame.T))


def find_table_fault(scan: Scan, mask: np.ndarray) -> TableFault | None:
    """The flip or swap of axes under which fibres are clearly more coherent, if there is one."""
    inner = ndimage.binary_erosion(mask, iterations=2)
    if inner.sum() < 1000:
        return None
    anisotropy = _local_anisotropy(scan, mask)
    strength = np.linalg.norm(anisotropy[inner], axis=1)
    strong = np.argwhere(inner)[strength > np.percentile(strength, 75)]
    voxels = strong[:: len(strong) // _SAMPLES + 1]
    if len(voxels) == 0:
        return None
    tensors = anisotropy[tuple(voxels.T)][:, MATRIX_INDEX]
    v1 = np.linalg.eigh(tensors)[1][:, :, 2]
    points, frame = scan.grid.to_world(voxels), fsl_to_world(scan.affine)

    def coherence(repair: np.ndarray) -> np.ndarray:
        step = _STEP * v1 @ (frame @ repair @ frame.T).T
        ahead = sample(anisotropy, scan.grid, np.stack([points + step, points - step])).sum(0)
        return np.einsum("ni,nij,nj->n", v1, ahead[:, MATRIX_INDEX], v1)

    given = coherence(np.eye(3))
    gains = [(coherence(repair) - given, repair) for repair in _repairs()]
    gain, repair = max(gains, key=lambda pair: pair[0].mean())
    decisive = gain.mean() > max(
        _SIGNIFICANCE * gain.std() / np.sqrt(len(gain)), 0.05 * given.mean()
    )
    return TableFault(repair) if decisive else None


def _local_anisotropy(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The traceless tensor (X, Y, Z, 6) less its local mean, which per-direction gain shifts."""
    tensor = fit_tensor(scan, mask, reweightings=0).diffusivity
    tensor[..., [0, 3, 5]] -= tensor[..., [0, 3, 5]].mean(axis=-1, keepdims=True)
    sigma = _SHADING_SCALE / scan.grid.voxel_size
    coverage = ndimage.gaussian_filter(mask.astype(np.float32), sigma, truncate=2.5)
    local = ndimage.gaussian_filter(tensor, (*sigma, 0), truncate=2.5)
    return (tensor - local / np.maximum(coverage, 1e-3)[..., None]) * mask[..., None]


def _repairs() -> list[np.ndarray]:
    """The 24 signed permutations that differ by more than the sign of the whole vector."""
    signs = [sign for sign in product((1, -1), repeat=3) if sum(sign) > 0]
    return [
        np.diag(sign) @ np.eye(3)[list(order)]
        for order in permutations(range(3))
        for sign in signs
    ]
