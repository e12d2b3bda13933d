"""Replacing the slices that lost signal, where they were acquired."""

import numpy as np
from scipy import ndimage

from ...dwi.grids import transform_points
from ...dwi.scan import Scan
from ...numerics.splines import interpolate, spline_coefficients
from ...numerics.threads import thread_map
from ..prediction import best_noise, prediction_weights
from .slices import Findings

#: The most voxels on which the prediction's smoothness is chosen.
_SAMPLES = 2000
#: Voxels around the brain that are predicted too. Chosen by hand.
_MARGIN = 4
#: A peer counts as intact if no more than this share of its value is from a lost slice.
_MOST_TAINT = 0.25


def with_slices_replaced(
    scan: Scan, mask: np.ndarray, voxel_maps: np.ndarray, axis: int, findings: Findings
) -> Scan:
    """The scan with each dropped slice predicted from the intact volumes of its b-value.

    ``findings`` marks the dropped slices across the voxel ``axis``. ``voxel_maps`` (N, 4, 4) take
    a voxel of the brain ``mask`` to where each volume shows it. A b0 with no intact peer is
    interpolated between its own intact slices.
    """
    scan = scan.with_data(scan.data.copy())
    for group in scan.gradients.groups.values():
        sound = np.setdiff1d(group, list(findings.ruined))
        damaged = sound[findings.dropped[sound].any(axis=1)]
        for volume in damaged:
            image = np.moveaxis(scan.data[..., volume], axis, 0)
            lost = findings.dropped[volume]
            image[lost] = _between_slices(image, lost)
        if len(damaged) and len(sound) > 1:
            _predict_slices(scan, mask, voxel_maps, axis, findings, sound, damaged)
    return scan


def _predict_slices(
    scan: Scan,
    mask: np.ndarray,
    maps: np.ndarray,
    axis: int,
    findings: Findings,
    sound: np.ndarray,
    damaged: np.ndarray,
) -> None:
    """Overwrite the lost slices of the ``damaged`` volumes in place, predicted from their peers.

    ``sound`` indexes the usable volumes of one b-value, and ``damaged`` those of them with lost
    slices across the voxel ``axis``. ``maps`` (N, 4, 4) take a voxel of the brain ``mask`` to
    where each volume shows it. Voxels far from the brain, or with no intact peer, stay as they
    are.
    """
    splines = dict(
        zip(
            sound, thread_map(lambda v: spline_coefficients(scan.data[..., v]), sound), strict=True
        )
    )
    floor = 1e-3 * scan.data.mean()
    slices = np.arange(mask.shape[axis])
    # Air is not worth predicting, and keeps its interpolated values.
    head = ndimage.binary_dilation(mask, iterations=_MARGIN)

    def seen(volume: int, common: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        voxels = transform_points(maps[volume], common)
        values = interpolate(splines[volume], voxels.T, 3) / _gain(scan, findings, volume, voxels)
        return values, np.interp(voxels[:, axis], slices, findings.dropped[volume]) < _MOST_TAINT

    def predict(volume: int) -> None:
        voxels = np.argwhere(head)
        voxels, peers = voxels[findings.dropped[volume, voxels[:, axis]]], sound[sound != volume]
        common = transform_points(np.linalg.inv(maps[volume]), voxels)
        values, intact = (
            np.column_stack(each)
            for each in zip(*(seen(peer, common) for peer in peers), strict=True)
        )
        directions = scan.gradients.directions[[volume, *peers]]
        logs = _predicted(np.log(values.clip(floor)), intact, mask[*voxels.T], directions)
        known = np.isfinite(logs)
        scan.data[*voxels[known].T, volume] = np.exp(logs[known]) * _gain(
            scan, findings, volume, voxels[known]
        )

    thread_map(predict, damaged)


def _gain(scan: Scan, findings: Findings, volume: int, voxels: np.ndarray) -> np.ndarray | float:
    gains = findings.gains[..., volume]
    if gains.min() == gains.max():
        return float(gains.max())
    return interpolate(gains, findings.grid.to_voxels(scan.grid.to_world(voxels)).T)


def _predicted(
    logs: np.ndarray, intact: np.ndarray, brain: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Predict the log signal (P,) of P voxels along one gradient direction, from K other volumes.

    ``directions`` (K + 1, 3) holds the wanted unit vector, then those of ``logs`` (P, K). Only
    ``intact`` (P, K) values are used, and a voxel with none is NaN. The Gaussian process's noise
    variance is chosen on the voxels that ``brain`` (P,) marks.
    """
    wanted, known = directions[:1], directions[1:]
    samples = logs[brain][:: brain.sum() // _SAMPLES + 1]
    usable = intact[brain].mean(axis=0) > 0.9 if brain.any() else np.zeros(len(known), bool)
    noise = best_noise(known[usable], samples[:, usable]) if usable.sum() > 2 else 1.0
    result = np.full(len(logs), np.nan)
    packed = np.packbits(intact, axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    for kind, pattern in enumerate(intact[examples]):
        if pattern.any():
            weights = prediction_weights(known[pattern], wanted, noise)[0]
            result[kinds == kind] = logs[kinds == kind][:, pattern] @ weights
    return result


def _between_slices(image: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Values (L, A, B) for the L lost slices of an image (slices, A, B), by linear interpolation.

    ``lost`` (slices,) is boolean. Beyond the last intact slice at either end, that slice repeats.
    """
    kept = np.flatnonzero(~lost)
    weights = np.array([np.interp(np.flatnonzero(lost), kept, row) for row in np.eye(len(kept))])
    return np.tensordot(weights.T, image[kept], 1)
