"""Correlated noise in an array of coils (Canales-Rodríguez 2015, Eqs. 13 to 16)."""

from typing import NamedTuple

import numpy as np


class Combined(NamedTuple):
    """Magnitude images of one noise draw: the first is Rician, the second noncentral chi."""

    matched_filter: np.ndarray
    sum_of_squares: np.ndarray


def sensitivities(shape: tuple[int, ...], coils: int) -> np.ndarray:
    """(X, Y, Z, coils) for a ring of coils around the z axis. Their squares sum to 1."""
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    angle = 2 * np.pi * np.arange(coils) / coils
    distance = np.hypot(x[..., None] - 1.5 * np.cos(angle), y[..., None] - 1.5 * np.sin(angle))
    gain = (1 + distance**2) ** -1.5  # The field on the axis of a loop.
    return gain / np.linalg.norm(gain, axis=-1, keepdims=True)


def coil_noise(
    signal: np.ndarray, sigma: float, seed: int = 0, coils: int = 8, correlation: float = 0.05
) -> Combined:
    """Receive a signal (X, Y, Z, N) with noise of SD ``sigma`` in each channel of each coil."""
    rng, gains = np.random.default_rng(seed), sensitivities(signal.shape[:3], coils)
    mixing = sigma * np.linalg.cholesky(correlation + (1 - correlation) * np.eye(coils)).T
    matched, squares = np.empty((2, *signal.shape), np.float32)
    for volume in range(signal.shape[3]):
        real, imaginary = rng.standard_normal((2, *gains.shape)) @ mixing
        received = signal[..., volume, None] * gains + real + 1j * imaginary
        matched[..., volume] = np.abs(np.sum(received * gains, axis=-1))
        squares[..., volume] = np.linalg.norm(received, axis=-1)
    return Combined(matched, squares)
