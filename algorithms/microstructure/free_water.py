"""The free-water tensor: S = S0·[(1 − f)·exp(−b·gᵀDg) + f·exp(−b·D_water)].

It is the model and the two stages of DIPY's ``FreeWaterTensorModel``, and a test holds it to that.
DIPY fits one voxel at a time, which takes over ten minutes for a brain at 2 mm.
"""

import numpy as np

from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..dwi.tensor import Tensor, design_matrix
from ..numerics.threads import thread_map
from .methods import free_water_limit

#: In µm²/ms: of water at body temperature, and the MD above which a voxel is only water.
_WATER, _ONLY_WATER = 3.0, 2.7
#: The shares that are tried first, and the Levenberg-Marquardt steps that follow. Chosen by hand.
_STARTS, _STEPS, _BLOCK = np.linspace(0, 0.9, 10), 12, 2000


def fit_free_water(scan: Scan, mask: np.ndarray) -> dict[str, np.ndarray]:
    """Fit the free-water tensor model, and give the maps (X, Y, Z) ``fw``, ``fa`` and ``md``.

    They are the free-water fraction, and the tissue's FA and its MD in mm²/s.
    """
    used = scan.gradients.bvals <= free_water_limit(scan.gradients)
    design = design_matrix(scan.gradients[used])
    water = np.exp(-_WATER * scan.gradients.bvals[used] / 1000)
    signal = (scan.data[mask][:, used] / scan.mean_b0[mask].clip(1e-30)[:, None]).clip(1e-4, 10)
    blocks = np.array_split(signal.astype(float), len(signal) // _BLOCK + 1)
    found = np.concatenate(thread_map(lambda block: _fit(block, design, water), blocks))
    tissue = Tensor(found[:, :6].astype(np.float32) / 1000, np.ones(len(found)))
    maps = {"fw": found[:, 7].astype(np.float32), "fa": tissue.fa, "md": tissue.md}
    return {name: unmask(values, mask) for name, values in maps.items()}


def _fit(signal: np.ndarray, design: np.ndarray, water: np.ndarray) -> np.ndarray:
    """The free-water model's parameters (V, 8), fitted to signals S/S0 (V, N).

    They are the tensor's six components in µm²/ms, the log of S0, and the free-water fraction.
    ``design`` (N, 7) is the tensor's design matrix, and ``water`` (N,) is free water's S/S0.
    """
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    inverse = np.linalg.inv((signal**2 @ products).reshape(-1, 7, 7))

    def linear(share: float) -> np.ndarray:
        logs = np.log(((signal - share * water) / (1 - share)).clip(1e-4))
        tensors = (inverse @ ((signal**2 * logs) @ design)[..., None])[..., 0]
        return np.column_stack([tensors, np.full(len(signal), share)])

    def parts(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp((point[:, :7] @ design.T).clip(max=5)), np.exp(
            point[:, 6:7].clip(max=5)
        ) * water

    def residuals(point: np.ndarray) -> np.ndarray:
        tissue, fluid = parts(point)
        return signal - tissue - point[:, 7:] * (fluid - tissue)

    starts = np.array([linear(share) for share in _STARTS])
    costs = np.array([np.sum(residuals(start) ** 2, axis=1) for start in starts])
    point = starts[costs.argmin(axis=0), np.arange(len(signal))]
    damping = np.full(len(signal), 1e-4)
    left = residuals(point)
    for _ in range(_STEPS):
        tissue, fluid = parts(point)
        slopes = np.concatenate(
            [((1 - point[:, 7:]) * tissue)[..., None] * design, (fluid - tissue)[..., None]],
            axis=-1,
        )
        slopes[..., 6] += point[:, 7:] * fluid
        descent = (left[:, None] @ slopes)[:, 0]
        # A share that presses on its bound stays there.
        held = (point[:, 7] <= 0) & (descent[:, 7] < 0)
        slopes[held, :, 7], descent[held, 7] = 0, 0
        normal = slopes.swapaxes(1, 2) @ slopes + damping[:, None, None] * np.eye(8)
        trial = point + np.linalg.solve(normal, descent[..., None])[..., 0]
        trial[:, 7] = trial[:, 7].clip(0, 0.99)
        new = residuals(trial)
        better = np.sum(new**2, axis=1) < np.sum(left**2, axis=1)
        point[better], left[better] = trial[better], new[better]
        damping *= np.where(better, 0.3, 10)
    only_water = starts[0][:, [0, 3, 5]].mean(axis=1) > _ONLY_WATER
    point[only_water] = [0, 0, 0, 0, 0, 0, 0, 1]
    return point
