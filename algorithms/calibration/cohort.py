"""A scanner's shading, the smooth gain of each weighted volume, from the people it has scanned.

Shading stays with the magnet, and disease does not. So the shading is what the people's
unexplained signals have in common in the magnet's frame, as far as anatomy cannot account for it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..bias.smooth_fit import fit_smooth
from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.sampling import interpolation_matrix
from ..errors import listed, warn
from ..numerics.cosines import Cosines
from ..numerics.robust import SD_PER_MAD
from ..registration.atlas import Atlas
from .fields import SPACING, reined_in
from .heads import HeadReading
from .model import SEQUENCE, Calibration

# These values were chosen by hand, and checked on benchmarks/self_calibration.py.
#: Cosines along each axis, and their margin as a share of each side.
_COSINES, _MARGIN = 8, 0.15
#: As shares of the attenuation: the RMS by which a cohort's mean anatomy departs smoothly from the
#: atlas's, in MD and along a direction. Nothing smaller can be told from it.
_SHARED_ANATOMY, _OWN_ANATOMY = 0.022, 0.03
#: This many points of the lattice depart from the atlas together.
_POINTS_PER_OBSERVATION = 20
#: A person counts less at a point, and not at all from this many times the cohort's scatter there.
_TUKEY = 4.0
#: A point is covered if it holds this share of a head's tissue, on average.
_COVERED = 0.05
#: In mm. Even a newborn's brain is thicker.
_THINNEST = 50
#: Tissue is abnormal if its MD is this far from the cohort's, and a person if this many ml are.
_ABNORMAL, _LEAST_ABNORMAL = 0.2, 10.0
#: Disease is one-sided if this share of it lies on one side, and this share of the people have it.
_ONE_SIDED, _COMMON = 0.85, 0.3
#: A person's shading is unlike the cohort's if removing that leaves this share of its variance.
_UNLIKE = 0.9

_ASSUMPTION = (
    "It was fitted to {} people and not to a phantom, so only the shading was removed. The "
    "overall level of diffusivity cannot be told from the people's own, and is left as it was. "
    "All was taken as gain, which is exact for tissue of usual diffusivity."
)


@dataclass(frozen=True, eq=False)
class _Lattice:
    """The log signal that anatomy does not explain in P people, on one coarse ``grid``.

    The grid is in the magnet's frame. ``excess`` (P, X, Y, Z, K) holds that signal for K weighted
    volumes, and ``tissue`` (P, X, Y, Z) is the fraction of tissue around each point.
    """

    excess: np.ndarray
    tissue: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, people: Sequence[Sequence[HeadReading]], atlas: Atlas) -> "_Lattice":
        ends = np.vstack([f(s.points, 0) for own in people for s in own for f in (np.min, np.max)])
        shape = np.ceil(np.ptp(ends, axis=0) / SPACING).astype(int) + 5
        middle = (ends.min(axis=0) + ends.max(axis=0)) / 2
        grid = Grid.centred(tuple(shape.tolist()), SPACING).shifted(middle)

        def sums(each: HeadReading) -> np.ndarray:
            columns = np.column_stack([each.beyond_pattern(atlas), np.ones(len(each.points))])
            spread = interpolation_matrix(each.points, grid).T
            return (spread @ (each.volumes[:, None] * columns)).reshape(*grid.shape, -1)

        stack = np.array([np.mean([sums(each) for each in own], axis=0) for own in people], "f4")
        return cls(
            stack[..., :-1] / stack[..., -1:].clip(1e-6), stack[..., -1] / grid.voxel_volume, grid
        )

    def departures(self, field: np.ndarray) -> np.ndarray:
        """How far each person's unexplained log signal departs from a ``field`` (X, Y, Z, K).

        The result (P, X, Y, Z) is averaged over the K volumes, has each person's median
        subtracted, and is smoothed.
        """
        left = (self.excess - field).mean(axis=-1)
        left -= np.reshape(
            [np.median(own[share > 0.3]) for own, share in zip(left, self.tissue, strict=True)],
            (-1, 1, 1, 1),
        )
        sums, shares = (
            ndimage.gaussian_filter(each, 0.7, axes=(1, 2, 3))
            for each in (left * self.tissue, self.tissue)
        )
        return sums / shares.clip(1e-6)

    def consensus(self) -> tuple[np.ndarray, np.ndarray]:
        """The robust mean (X, Y, Z, K) over people of the log signal unexplained by anatomy.

        K counts the weighted volumes. The second result is the weights (P, X, Y, Z) of the P
        people: their tissue fractions times Tukey's biweight.
        """
        mean = np.quantile(
            self.excess,
            0.5,
            axis=0,
            weights=np.broadcast_to(self.tissue[..., None] + 1e-9, self.excess.shape),
            method="inverted_cdf",
        )
        for _ in range(4):
            departures = self.departures(mean)
            scatter = SD_PER_MAD * np.median(np.abs(departures[self.tissue > 0.3])) + 1e-6
            weights = self.tissue * (1 - (departures / (_TUKEY * scatter)) ** 2).clip(0) ** 2
            # People lie in different parts of the shading, so each has a level of their own.
            levels = np.einsum("pxyz,pxyz->p", weights, (self.excess - mean).mean(axis=-1))
            levels /= weights.sum(axis=(1, 2, 3)) + 1e-9
            levelled = self.excess - levels[:, None, None, None, None]
            mean = np.einsum("pxyz,pxyzk->xyzk", weights, levelled)
            mean /= weights.sum(axis=0)[..., None] + 1e-9
        return mean, weights


def self_calibration(
    people: Mapping[str, Sequence[HeadReading]],
    atlas: Atlas,
    table: Gradients,
    voxel_size: np.ndarray,
    sidecar: Mapping[str, Any],
) -> Calibration:
    """Calibrate a scanner from people's scans, by fitting a gain field to each weighted volume.

    ``people`` holds, by name, the unexplained log signal of each of a person's scans. ``table``
    has the weighted volumes, and ``voxel_size`` (3,) in mm and ``sidecar`` record the protocol. It
    warns of disease that could pass for a gain, and of people whose gain is unlike the rest's.
    """
    lattice = _Lattice.of(list(people.values()), atlas)
    attenuation = np.median([own[0].attenuation for own in people.values()], axis=0)
    mean, weights = lattice.consensus()
    grid = lattice.grid
    measured = lattice.tissue.mean(axis=0) > _COVERED
    covered = ndimage.binary_dilation(measured, np.ones((3, 3, 3)))
    presence = weights.mean(axis=0)

    log_gain = np.empty_like(mean)
    for shell in table.shells.values():
        level = attenuation[shell].mean()
        for part, anatomy in ((_shared, _SHARED_ANATOMY), (_own, _OWN_ANATOMY)):
            spread = _scatter(part(lattice.excess[..., shell]), weights)
            error = (anatomy * level) ** 2 + spread / len(people)
            field = _shading(part(mean[..., shell]), presence, error, part is _shared)
            log_gain[..., shell] = field if part is _shared else log_gain[..., shell] + field
    for volume in range(len(table)):
        log_gain[..., volume] = reined_in(log_gain[..., volume], measured, covered)

    if (depth := np.ptp(np.argwhere(measured), axis=0).min() * SPACING) < _THINNEST:
        warn(
            f"The scans show a slab of only about {depth:.0f} mm, so the shading is known there "
            "alone, and is poorly told from anatomy. Use scans of whole heads."
        )
    _warn_of_disease(people, lattice, lattice.departures(mean) / attenuation.mean())
    _warn_of_strangers(list(people), lattice, log_gain)
    return Calibration(
        grid,
        table,
        log_gain.astype(np.float32),
        np.ones_like(log_gain, np.float32),
        np.zeros(len(table), bool),
        covered,
        voxel_size,
        [float(np.mean(attenuation / table.bvals))],
        {key: sidecar[key] for key in (*SEQUENCE, "DeviceSerialNumber") if key in sidecar},
        _ASSUMPTION.format(len(people)),
        len(people),
    )


def shading_of(calibration: Calibration) -> tuple[float, float]:
    """Two RMS sizes of a calibration's gain fields, over the region that it covers.

    The first is the spatial SD of the part common to all weighted volumes, as a relative error of
    diffusivity. The second is the RMS log gain by which the volumes differ from their mean.
    """
    inner = ndimage.binary_erosion(calibration.covered, iterations=2)
    gain = calibration.log_gain[inner if inner.any() else calibration.covered]
    shared = _shared(gain / calibration.table.bvals).std() / calibration.diffusivities[0]
    return float(shared), float(np.sqrt(np.mean(_own(gain) ** 2)))


def _shared(excess: np.ndarray) -> np.ndarray:
    return excess.mean(axis=-1, keepdims=True)


def _own(excess: np.ndarray) -> np.ndarray:
    return excess - _shared(excess)


def _scatter(values: np.ndarray, weights: np.ndarray) -> float:
    """The variance between P people of their smoothed ``values`` (P, X, Y, Z, K), as one number.

    It is averaged over the K volumes, and over the points with ``weights`` (P, X, Y, Z).
    """
    sums, shares = (
        ndimage.gaussian_filter(each, 1.0, axes=(1, 2, 3))
        for each in (values * weights[..., None], weights[..., None])
    )
    own, mean = sums / shares.clip(1e-6), sums.sum(axis=0) / shares.sum(axis=0).clip(1e-6)
    squares = np.average(np.mean((own - mean) ** 2, axis=-1), weights=weights)
    return float(squares * len(values) / (len(values) - 1))


def _shading(mean: np.ndarray, presence: np.ndarray, error: float, levelled: bool) -> np.ndarray:
    """Smooth log gain fields (X, Y, Z, F), fitted to a cohort's ``mean`` unexplained log signal.

    They are shrunk toward zero by ``error``, the variance that anatomy and sampling give that
    mean. ``presence`` (X, Y, Z) is the fraction of the people seen at each point. If ``levelled``,
    each field has a mean of zero under those weights.
    """

    def centred(field: np.ndarray) -> np.ndarray:
        return field - levelled * np.tensordot(presence, field, 3) / presence.sum()

    cosines = Cosines.on(presence.shape, _COSINES, _MARGIN)
    precision = presence / (error * _POINTS_PER_OBSERVATION)
    fit = fit_smooth(cosines, np.full(3, SPACING), centred(mean), precision)
    field = centred(cosines.field(fit.coefficients))
    # Anatomy has broad parts too, so only the variance beyond its own is taken as shading.
    variance = np.average(np.mean(field**2, axis=-1), weights=presence)
    return field * max(1 - (error / (variance + 1e-12)) ** 2, 0)


def _warn_of_disease(
    people: Mapping[str, Sequence[HeadReading]], lattice: _Lattice, departures: np.ndarray
) -> None:
    """Warn if many people have lesions on the same side, which could pass for a scanner's gain.

    ``departures`` (P, X, Y, Z) are each person's differences from the cohort on the lattice, as
    fractions of the tissue's diffusivity.
    """
    sides = []
    for scans, own, tissue in zip(people.values(), departures, lattice.tissue, strict=True):
        first = scans[0]
        abnormal = tissue * (np.abs(own) > _ABNORMAL)
        shares = interpolation_matrix(first.points, lattice.grid) @ (abnormal > 0).ravel()
        x = np.r_[first.places[shares > 0.5, 0], first.lesion[:, 0]]
        sides.append(np.array([np.sum(x < 0), np.sum(x > 0)]) * first.volumes.max() / 1000)
    ill = np.array([own for own in sides if own.sum() >= _LEAST_ABNORMAL]).reshape(-1, 2)
    if len(ill) >= max(_COMMON * len(people), 2):
        left = np.mean(ill[:, 0] / ill.sum(axis=1))
        if max(left, 1 - left) >= _ONE_SIDED:
            warn(
                f"{len(ill)} of the {len(people)} people have lesions, nearly all on the "
                f"{'left' if left > 0.5 else 'right'}. What was seen of them was left out, but "
                "milder change around them can pass for shading, and would then be removed from "
                "every scan. Add people without that disease, or calibrate on a phantom."
            )


def _warn_of_strangers(names: Sequence[str], lattice: _Lattice, log_gain: np.ndarray) -> None:
    """Warn of people whose scans do not show the cohort's gain fields ``log_gain`` (X, Y, Z, K).

    For a person of the same scanner, subtracting the fields removes most of the smooth log signal
    that anatomy does not explain. ``names`` are in the lattice's order.
    """

    def power(own: np.ndarray, tissue: np.ndarray) -> float:
        sums, shares = (
            ndimage.gaussian_filter(each, 1.5, axes=(0, 1, 2))
            for each in (own * tissue[..., None], tissue[..., None])
        )
        return float(np.average(np.mean((sums / shares.clip(1e-6)) ** 2, -1), weights=tissue))

    pairs = list(zip(lattice.excess, lattice.tissue, strict=True))
    before = np.array([power(own, tissue) for own, tissue in pairs])
    after = np.array([power(own - log_gain, tissue) for own, tissue in pairs])
    unlike = after > _UNLIKE * before
    unlike &= (after > 4 * np.median(after)) | (np.sqrt(after) > 0.06)
    if unlike.any():
        warn(
            f"The shading of {listed(np.array(names)[unlike].tolist())} is unlike the others'. If "
            "they are of another scanner, or from before a service, or if their images were moved "
            "or realigned since, leave them out and calibrate again."
        )
