"""Fibre detection over a range of thresholds (Elaldi et al. 2024, appendix A.3)."""

from dataclasses import dataclass

import numpy as np

from ulfdmri.algorithms.dwi.spheres import axis_angle

#: A peak finds a fibre within this many degrees.
CONE = 25.0
#: Peaks count from these shares of the voxel's summed amplitudes.
THRESHOLDS = np.linspace(0.05, 0.95, 19)


@dataclass(frozen=True)
class Detection:
    """The area under the precision-recall curve, and the rest at the threshold of the best F1.

    Both rates are shares of the true fibres. ``angular_error`` is in degrees, from each fibre to
    its nearest peak.
    """

    area: float
    f1: float
    false_positives: float
    false_negatives: float
    angular_error: float


def detection(peaks: np.ndarray, truth: np.ndarray) -> Detection:
    """Match peaks (V, 3·k) one to one with true fibres (V, 3·j), nearest first."""
    found, true = (x.reshape(len(x), -1, 3) for x in (peaks, truth))
    amplitudes, present = np.linalg.norm(found, axis=-1), np.linalg.norm(true, axis=-1) > 0
    shares = amplitudes / np.maximum(amplitudes.sum(axis=1, keepdims=True), 1e-30)
    all_angles, fibres, rows = axis_angle(true[:, :, None], found[:, None]), present.sum(), []
    for threshold in THRESHOLDS:
        kept = shares >= threshold
        angles = np.where(kept[:, None], all_angles, 90.0)
        rows.append((_matches(angles), kept.sum(), angles.min(axis=2)[present].mean()))
    hits, claims, errors = np.transpose(rows)
    recall, precision = hits / fibres, np.where(claims > 0, hits / np.maximum(claims, 1), 1)
    f1 = 2 * hits / (claims + fibres)
    best = f1.argmax()
    area = np.sum(-np.diff(recall, append=0) * precision)
    return Detection(
        area, f1[best], (claims - hits)[best] / fibres, 1 - recall[best], errors[best]
    )


def _matches(angles: np.ndarray) -> int:
    """How many pairs in (V, fibres, peaks) lie within the cone, with each used once."""
    angles, voxels, count = angles.copy(), np.arange(len(angles)), 0
    for _ in range(min(angles.shape[1:])):
        fibre, peak = np.divmod(angles.reshape(len(angles), -1).argmin(axis=1), angles.shape[2])
        count += int(np.sum(angles[voxels, fibre, peak] <= CONE))
        angles[voxels, fibre, :] = angles[voxels, :, peak] = 90
    return count
