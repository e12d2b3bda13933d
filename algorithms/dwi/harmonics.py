"""Real, even spherical harmonics in MRtrix3's basis. Coefficient (l, m) is at l(l+1)/2 + m."""

import numpy as np


def coefficient_count(order: int) -> int:
    """The number of spherical-harmonic coefficients up to an even order: 45 for order 8."""
    return (order + 1) * (order + 2) // 2


def order_of(count: int) -> int:
    """The highest even spherical-harmonic order that has at most ``count`` coefficients."""
    return int((np.sqrt(8 * count + 1) - 3) / 2) // 2 * 2


def degrees(order: int) -> np.ndarray:
    """The degree l (coefficients,) of each even spherical harmonic up to ``order``."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def basis(directions: np.ndarray, order: int) -> np.ndarray:
    """MRtrix3's real, even spherical harmonics (N, coefficients) at unit directions (N, 3).

    They are orthonormal, and in the directions' own frame. Column l(l+1)/2 + m is √2·Im Y_l^|m|
    for m < 0, Y_l^0 for m = 0, and √2·Re Y_l^m for m > 0, for l up to ``order``.
    """
    # Planning imports this module, and need not wait for SciPy.
    from scipy.special import sph_legendre_p_all

    degree = degrees(order)
    m = np.arange(len(degree)) - degree * (degree + 1) // 2
    polar = np.arccos(np.clip(directions[:, 2], -1, 1, dtype=float))
    phase = np.abs(m) * np.arctan2(directions[:, 1], directions[:, 0], dtype=float)[:, None]
    legendre = sph_legendre_p_all(order, order, polar)[0][degree, np.abs(m)].T
    return legendre * np.where(m < 0, np.sin(phase), np.cos(phase)) * np.where(m, np.sqrt(2), 1)


def fitting_matrix(directions: np.ndarray, order: int, smoothing: float = 0.0) -> np.ndarray:
    """The (coefficients, N) matrix that fits spherical harmonics c to signals s (N,).

    It minimises ‖Bc − s‖² + smoothing·‖l(l+1)c‖², with a Laplace-Beltrami penalty. B is MRtrix3's
    real, even basis up to ``order`` at unit directions (N, 3), so c is in their frame.
    """
    design = basis(directions, order)
    degree = degrees(order)
    penalty = smoothing * np.diag((degree * (degree + 1.0)) ** 2)
    return np.linalg.pinv(design.T @ design + penalty, hermitian=True) @ design.T
