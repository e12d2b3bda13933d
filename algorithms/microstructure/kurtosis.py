"""Diffusion kurtosis, through DIPY."""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst import dki
from dipy.reconst.dti import decompose_tensor, from_lower_triangular

from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..errors import ProcessingError
from ..numerics.threads import thread_map
from .methods import KURTOSIS_LIMIT

#: The least that any distribution can have, and a bound on what noise makes. DIPY's defaults.
_RANGE = {"min_kurtosis": -3 / 7, "max_kurtosis": 3}
_BLOCK = 5000


def fit_kurtosis(scan: Scan, mask: np.ndarray) -> dict[str, np.ndarray]:
    """Fit the kurtosis tensor, and give the maps (X, Y, Z) ``mk``, ``ak`` and ``rk``.

    They are the mean, axial and radial kurtosis K, in log S = log S0 − b·D + b²·D²·K/6. The fit is
    by weighted least squares, to the volumes up to b = 3050 s/mm².
    """
    used = scan.gradients.bvals <= KURTOSIS_LIMIT
    table = scan.gradients[used]
    design = dki.design_matrix(
        gradient_table(table.bvals / 1000, bvecs=table.directions, b0_threshold=0)
    )
    if np.linalg.matrix_rank(design) < design.shape[1]:
        raise ProcessingError("The volumes that remain do not determine kurtosis. Leave dki out.")
    signal = scan.data[mask][:, used] / np.median(scan.mean_b0[mask])
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)

    def fit(block: np.ndarray) -> np.ndarray:
        # DIPY's own weighted fit, which it does voxel by voxel, done for a block at once.
        logs = np.log(block.clip(1e-4), dtype=float)
        weights = np.exp(2 * logs @ (design @ np.linalg.pinv(design)).T).clip(1e-8)
        normal = (weights @ products).reshape(len(block), *design.shape[1:] * 2)
        raw = np.linalg.solve(normal, ((weights * logs) @ design)[..., None])[..., 0]
        values, vectors = decompose_tensor(from_lower_triangular(raw[:, :6]), min_diffusivity=1e-6)
        kurtosis = raw[:, 6:21] / values.mean(axis=1, keepdims=True) ** 2
        parameters = np.hstack([values, vectors.reshape(-1, 9), kurtosis])
        measures = (dki.mean_kurtosis, dki.axial_kurtosis, dki.radial_kurtosis)
        with np.errstate(all="ignore"):
            return np.column_stack([measure(parameters, **_RANGE) for measure in measures])

    found = np.concatenate(thread_map(fit, np.array_split(signal, len(signal) // _BLOCK + 1)))
    found = np.nan_to_num(found).astype(np.float32)
    return {
        name: unmask(each, mask) for name, each in zip(("mk", "ak", "rk"), found.T, strict=True)
    }
