"""Voxels of known microstructure, simulated without the code under test."""

import numpy as np

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import hemisphere, normalised
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise


def protocol(*shells, directions=30):
    """Six b0 volumes, and each shell's directions."""
    return Gradients.joined(
        [shell_gradients(directions, *shells)[[0] * 5], shell_gradients(directions, *shells)]
    )


def as_scan(signal, table, snr, rng):
    noisy = magnitude_noise(1000 * signal.astype("f4"), 1000 / snr, 1, rng)
    return Scan(noisy[:, None, None], np.diag([2.0, 2, 2, 1]), table), np.ones(
        (len(signal), 1, 1), bool
    )


def noddi_voxels(table, count, snr=30, seed=0):
    """Sticks are summed over the sphere. Gives a scan, its mask and the truth."""
    rng, sphere = np.random.default_rng(seed), hemisphere(800)
    true = {
        name: rng.uniform(*ends, count)
        for name, ends in {"ndi": (0.2, 0.8), "odi": (0.05, 0.7), "fiso": (0, 0.4)}.items()
    }
    ndi, odi, fiso = (true[name][:, None] for name in true)
    watson = np.exp(
        (normalised(rng.normal(size=(count, 3))) @ sphere.T) ** 2 / np.tan(odi * np.pi / 2)
    )
    watson /= watson.sum(axis=1, keepdims=True)
    squares, weighting = (sphere @ table.directions.T) ** 2, 1.7e-3 * table.bvals
    tissue = ndi * (watson @ np.exp(-weighting * squares))
    tissue += (1 - ndi) * np.exp(-weighting * (1 - ndi + ndi * (watson @ squares)))
    return *as_scan(
        (1 - fiso) * tissue + fiso * np.exp(-3e-3 * table.bvals), table, snr, rng
    ), true


def free_water_voxels(table, count, snr=30, seed=0):
    rng = np.random.default_rng(seed)
    share, radial = rng.uniform(0, 0.6, (count, 1)), rng.uniform(0.3e-3, 0.75e-3, (count, 1))
    axial, squares = (
        2.3e-3 - 2 * radial,
        (normalised(rng.normal(size=(count, 3))) @ table.directions.T) ** 2,
    )
    tissue = np.exp(-table.bvals * (radial + (axial - radial) * squares))
    true = {"fw": share[:, 0], "fa": ((axial - radial) / np.sqrt(axial**2 + 2 * radial**2))[:, 0]}
    return *as_scan(
        (1 - share) * tissue + share * np.exp(-3e-3 * table.bvals), table, snr, rng
    ), true


def kurtosis_voxels(table, count, snr=30, seed=0):
    """The cumulant expansion of two coaxial compartments: K = 3·var(D) / mean(D)²."""
    rng = np.random.default_rng(seed)
    share, axes = rng.uniform(0.15, 0.45, (count, 1)), normalised(rng.normal(size=(count, 3)))

    def cumulants(squares):
        slow, fast = 0.15e-3 + 0.6e-3 * squares, 0.9e-3 + 0.9e-3 * squares
        return share * slow + (1 - share) * fast, share * (1 - share) * (fast - slow) ** 2

    def kurtosis(squares):
        mean, variance = cumulants(squares)
        return np.mean(3 * variance / mean**2, axis=1)

    mean, variance = cumulants((axes @ table.directions.T) ** 2)
    true = {
        "mk": kurtosis(np.linspace(0, 1, 201) ** 2),
        "ak": kurtosis(np.ones(1)),
        "rk": kurtosis(np.zeros(1)),
    }
    return *as_scan(
        np.exp(-table.bvals * mean + table.bvals**2 * variance / 2), table, snr, rng
    ), true
