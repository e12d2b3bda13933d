"""The elementwise parts of a Richardson-Lucy step, each in one compiled pass, for a CPU.

Their PyTorch forms, which a GPU runs, are in the modules that call them. Fractions
are (V, M) in float32.
"""

import numpy as np
from torch import Tensor

from ..numerics.compiled import compiled


def serves(values: Tensor) -> bool:
    """Whether a tensor is on the CPU, so that the compiled Richardson-Lucy loops can take it."""
    return values.is_cpu


@compiled()
def advance(
    fractions: np.ndarray,
    change: np.ndarray,
    divisor: np.ndarray,
    previous: np.ndarray,
    momentum: np.float32,
    floor: np.float32,
) -> None:
    """Take one Richardson-Lucy step, in place, on V voxels' fractions f (V, M) of M compartments.

    f ← max(f·(1 + change/divisor), floor), with ``change`` and ``divisor`` (V, M). Then f is
    stored in ``previous``, and extrapolated by ``momentum``·f·(f/old − 1), where old is what
    ``previous`` held. A negative ``momentum`` skips both.
    """
    for v in range(len(fractions)):
        own, by, over, before = fractions[v], change[v], divisor[v], previous[v]
        if momentum < 0:
            for m in range(len(own)):
                own[m] = max(own[m] + own[m] * by[m] / over[m], floor)
            continue
        for m in range(len(own)):
            new = max(own[m] + own[m] * by[m] / over[m], floor)
            own[m] = new + momentum * (new * new / before[m] - new)
            before[m] = new


@compiled()
def store_normals(
    fractions: np.ndarray,
    first: int,
    ahead: np.ndarray,
    scale: np.ndarray,
    rounding: np.ndarray,
    epsilon: np.float32,
    length: np.float32,
    normals: np.ndarray,
) -> None:
    """Store total variation's normals, ``length``·∇f/|∇f|, of the fractions f (V, M).

    The integer array ``normals`` (B, 3, M) is filled for the B voxels from row ``first``.
    ``ahead`` (B, 3) holds the row of each voxel's next neighbour on each axis, and ``scale`` (3,)
    weights the axes. ``rounding`` (B, 1) times f, plus ``epsilon``, is added to |∇f| in
    quadrature.
    """
    # Loops with one output each are those that the compiler turns into vector code.
    factor = np.empty(fractions.shape[1], np.float32)
    sx, sy, sz = scale[0], scale[1], scale[2]
    for v in range(len(normals)):
        own, blunt = fractions[first + v], rounding[v, 0]
        fx, fy, fz = fractions[ahead[v, 0]], fractions[ahead[v, 1]], fractions[ahead[v, 2]]
        for m in range(len(own)):
            x, y, z = sx * (fx[m] - own[m]), sy * (fy[m] - own[m]), sz * (fz[m] - own[m])
            least = own[m] * blunt + epsilon
            factor[m] = length / np.sqrt(x * x + y * y + z * z + least * least)
        for axis in range(3):
            normal, there, side = normals[v, axis], fractions[ahead[v, axis]], scale[axis]
            for m in range(len(own)):
                normal[m] = np.int32(side * (there[m] - own[m]) * factor[m])


@compiled()
def smooth(
    fractions: np.ndarray,
    first: int,
    behind: np.ndarray,
    scale: np.ndarray,
    weight: np.ndarray,
    normals: np.ndarray,
) -> None:
    """Take a total-variation step, f ← f / (1 − weight·div n), on fractions f (B, M) in place.

    The B voxels start at row ``first`` of ``normals``, which holds n (3, M) for every voxel.
    ``behind`` (B, 3) holds the row of each voxel's previous neighbour on each axis, ``scale`` (3,)
    multiplies the differences along each axis, and ``weight`` is (B, 1).
    """
    sx, sy, sz = scale[0], scale[1], scale[2]
    for v in range(len(fractions)):
        own = fractions[v]
        strength = weight[v, 0]
        here = first + v
        nx, ny, nz = normals[here, 0], normals[here, 1], normals[here, 2]
        bx, by, bz = normals[behind[v, 0], 0], normals[behind[v, 1], 1], normals[behind[v, 2], 2]
        for m in range(len(own)):
            curvature = (
                sx * (np.float32(nx[m]) - np.float32(bx[m]))
                + sy * (np.float32(ny[m]) - np.float32(by[m]))
                + sz * (np.float32(nz[m]) - np.float32(bz[m]))
            )
            own[m] /= np.float32(1) - strength * curvature


@compiled()
def compare_noncentral_chi(
    signal: np.ndarray, predicted: np.ndarray, variance: np.ndarray, coils: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    """RUMBA-SD's residual (V, N) and next noise variance (V, 1), for non-central chi noise.

    The residual is S·I_n(z)/I_(n−1)(z) − P, for the ``signal`` S and the ``predicted`` P (V, N). I
    is the modified Bessel function, n is ``coils``, and z = S·P/``variance``.
    """
    residual, following = np.empty_like(signal), np.empty_like(variance)
    half, one = np.float32(0.5), np.float32(1)
    for v in range(len(signal)):
        measured, model, left = signal[v], predicted[v], residual[v]
        precision = one / variance[v, 0]
        power = np.float32(0)
        for n in range(len(measured)):
            x = measured[n] * model[n] * precision
            tail = (
                x + coils + one - half * (coils + one + one + half) * x / (x + coils + one + half)
            )
            tail = x + coils + half - half * (coils + one + half) * x / tail
            unbiased = measured[n] * x / (x + coils + coils - (coils + half) * x / tail)
            left[n] = unbiased - model[n]
            power += (measured[n] - model[n]) ** 2 + (one + one) * model[n] * (
                measured[n] - unbiased
            )
        following[v, 0] = half * power / (coils * len(measured))
    return residual, following
