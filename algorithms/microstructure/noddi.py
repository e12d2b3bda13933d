"""NODDI (Zhang 2012), as a non-negative dictionary fit (Daducci 2015).

An atom is ν·(Watson-dispersed sticks) + (1 − ν)·(the mean tensor of the space between them), for
one neurite density ν and one concentration κ. A voxel is a non-negative sum of free water and of
atoms along its tensor's principal direction.

AMICO lets many atoms mix, under a penalty that keeps them few. Here each atom is fitted alone with
the water, in closed form, and the fits are averaged by their likelihood. That needs no penalty's
weight, and is closer to the truth.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from ..dwi.gradients import Gradients
from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..dwi.tensor import fit_tensor
from ..numerics.threads import thread_map

#: In mm²/s, as Zhang et al. fix them for the living adult brain.
_AXIAL, _WATER = 1.7e-3, 3e-3
#: The atoms' ν and orientation dispersion index, 2/π·arctan(1/κ).
_NDI, _ODI = (
    each.ravel() for each in np.meshgrid(np.linspace(0.02, 0.99, 25), np.linspace(0.02, 0.99, 25))
)
#: The axes for which the dictionary is built, about 5° apart, and the highest harmonic order.
_AXES, _ORDER = 1000, 16


def fit_noddi(scan: Scan, mask: np.ndarray) -> dict[str, np.ndarray]:
    """Fit NODDI, and give the maps (X, Y, Z) ``ndi``, ``odi`` and ``fiso``.

    They are the neurite density, the orientation dispersion and the isotropic fraction.
    """
    table = scan.gradients
    axes = hemisphere(_AXES)
    signal = (scan.data[mask] / scan.mean_b0[mask].clip(1e-30)[:, None]).clip(0, 10)
    nearest = KDTree(np.vstack([axes, -axes])).query(fit_tensor(scan, mask).v1[mask])[1] % _AXES
    members = np.split(
        np.argsort(nearest, kind="stable"), np.bincount(nearest, minlength=_AXES).cumsum()[:-1]
    )
    sticks = _stick_spectra(table.bvals)
    found = np.zeros((len(signal), 3), np.float32)

    water = np.exp(-_WATER * table.bvals).astype(np.float32)

    def fit(index: int) -> None:
        atoms = _atoms(table, axes[index], sticks).astype(np.float32)
        found[members[index]] = _averaged(signal[members[index]], atoms, water)

    thread_map(fit, [index for index, voxels in enumerate(members) if len(voxels)])
    return {
        name: unmask(each, mask)
        for name, each in zip(("ndi", "odi", "fiso"), found.T, strict=True)
    }


def _averaged(signal: np.ndarray, atoms: np.ndarray, water: np.ndarray) -> np.ndarray:
    """NODDI's neurite density, dispersion index and isotropic fraction (V, 3), for S/S0 (V, N).

    Each of the K dictionary signals ``atoms`` (N, K) is fitted together with free water's signal
    ``water`` (N,), and the fits are averaged by their likelihood.
    """
    aa = np.sum(atoms**2, axis=0)
    aw = water @ atoms
    ww = water @ water

    def fits(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sa = values @ atoms
        sw = (values @ water)[:, None]
        fluid = ((aa * sw - aw * sa) / (aa * ww - aw**2)).clip(0, sw / ww)
        tissue = ((sa - fluid * aw) / aa).clip(0)
        misfit = np.sum(values**2, axis=1, keepdims=True) - tissue * sa - fluid * sw
        return tissue, fluid, misfit

    variance = (fits(signal)[2].min(axis=1, keepdims=True) / (len(water) - 6)).clip(1e-6)
    # The noise floor would pass for dense neurites.
    tissue, fluid, misfit = fits(np.sqrt((signal**2 - variance).clip(0)))
    weights = np.exp(-((misfit - misfit.min(axis=1, keepdims=True)) / (2 * variance)).clip(max=40))
    weights /= weights.sum(axis=1, keepdims=True)
    shares = np.sum(weights * fluid / (tissue + fluid).clip(1e-12), axis=1)
    return np.column_stack([weights @ _NDI, weights @ _ODI, shares])


def _atoms(table: Gradients, axis: np.ndarray, sticks: np.ndarray) -> np.ndarray:
    """The signal S/S0 (N, atoms) of each NODDI dictionary atom, for fibres along ``axis``.

    That is a unit vector (3,) in the gradients' frame. ``sticks`` (N, orders) holds the Legendre
    coefficients of a stick's signal at each volume's b-value.
    """
    cosines = table.directions @ axis
    watson = _watson_spectra()
    inside = (sticks * legendre.legvander(cosines, _ORDER)) @ watson.T
    # The mean squared cosine between the gradient and the neurites.
    aligned = (1 + 2 * np.outer((3 * cosines**2 - 1) / 2, watson[:, 2])) / 3
    between = np.exp(-table.bvals[:, None] * _AXIAL * (1 - _NDI + _NDI * aligned))
    return _NDI * inside + (1 - _NDI) * between


def _stick_spectra(bvals: np.ndarray) -> np.ndarray:
    """The Legendre coefficients (N, orders) of a stick's signal exp(−b·d·x²), for b in s/mm².

    x is the cosine between gradient and stick, d is 1.7e-3 mm²/s, and ``bvals`` is (N,).
    """
    x, weights = legendre.leggauss(64)
    signals = np.exp(-np.outer(bvals * _AXIAL, x**2))
    return (signals * weights) @ legendre.legvander(x, _ORDER) * (np.arange(_ORDER + 1) + 0.5)


@cache
def _watson_spectra() -> np.ndarray:
    """The mean (atoms, orders) of each Legendre polynomial under each NODDI atom's dispersion.

    That is the Watson density ∝ exp(κ·x²), where x is the cosine to the mean fibre axis.
    """
    x, weights = legendre.leggauss(128)
    density = weights * np.exp(np.outer(1 / np.tan(_ODI * np.pi / 2), x**2 - 1))
    return density @ legendre.legvander(x, _ORDER) / density.sum(axis=1, keepdims=True)
