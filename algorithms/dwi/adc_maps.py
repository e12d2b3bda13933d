"""The scanner's own ADC map: deriving a missing b0 from it, and finding it among the volumes."""

from pathlib import Path

import numpy as np

from ..errors import InputError, note
from .gradients import Gradients
from .grids import Grid
from .nifti import read_image
from .scan import Scan

#: The units that scanners store diffusivity in, each in mm²/s.
_UNITS = {"mm²/s": 1.0, "µm²/ms": 1e-3, "10⁻⁵ mm²/s": 1e-5, "µm²/s": 1e-6, "m²/s": 1e6}
#: A brain's median lies within these in mm²/s, from a vast infarct to a preterm infant's. They
#: span less than a factor of ten, so at most one unit fits.
_BRAIN = (0.4e-3, 2.2e-3)
#: In mm²/s. A higher value is noise, and would give the b0 a bright speck.
_HIGHEST = 5e-3
#: A volume is a map if it follows one within this share, and its peers this many times less
#: closely. Chosen by hand: the real map of an ice phantom follows within 1%.
_AS_MAP, _UNLIKE_PEERS = 0.08, 2.0
#: A smaller departure from its peers is rounding, or noise.
_LEAST_DEPARTURE = 0.03


def b0_from_map(weighted: np.ndarray, bvals: np.ndarray, grid: Grid, path: Path) -> np.ndarray:
    """The b0 image (X, Y, Z) that a scanner's ADC map implies for ``weighted`` (X, Y, Z, N).

    It is the volumes' geometric mean times exp(b·ADC), for the mean of ``bvals`` (N,) in s/mm².
    Raises `InputError` if the map in ``path`` is not on ``grid``, or has no plausible scale.
    """
    stored, its_grid = read_image(path)
    if not its_grid.matches(grid) or stored.size != np.prod(grid.shape):
        cause = "it is not one volume on the grid of its series, which has no b0"
        raise InputError(path, cause, "Give the series' own ADC map, or its b0 volume")
    stored = np.nan_to_num(stored, posinf=0, neginf=0).reshape(grid.shape).clip(0)
    trace = np.prod(weighted ** (1 / len(bvals)), axis=-1)
    if stored.max() == weighted.max() and np.sum(stored == stored.max()) == 1:
        cause = f"it and its series both peak at {stored.max():g}, so each has a scale of its own"
        raise InputError(path, cause, "Convert the DICOM files with ulfdmri-tool import")
    typical = float(np.median(stored[_bright(trace)]))
    fitting = [name for name, size in _UNITS.items() if _BRAIN[0] < typical * size < _BRAIN[1]]
    if not fitting:
        raise InputError(
            path,
            f"its median of {typical:.3g} is not a brain's diffusivity in any usual unit",
            "Give the ADC map in mm²/s, or the series' b0 volume",
        )
    note(f"The values of {path.name} are in {fitting[0]}, since its median is {typical:.3g}.")
    return trace * np.exp(float(bvals.mean()) * (stored * _UNITS[fitting[0]]).clip(max=_HIGHEST))


def maps_among_volumes(scan: Scan) -> dict[int, str]:
    """The volumes of a scan that are really the scanner's maps, as {index: kind of map}.

    The kind is ``ADC`` or ``exponential ADC``. Such a volume has no direction, and is proportional
    to the map that the other volumes give rather than to the volumes of its own b-value.
    """
    table = scan.gradients
    found = {}
    suspects = [
        (volume, group[group != volume])
        for group in table.groups.values()
        for volume in group.tolist()
        if len(group) > 1 and not table.directions[volume].any()
    ]
    if not suspects:
        return {}
    values = scan.data[::2, ::2].reshape(-1, len(table))
    values = values[_bright(np.median(values[:, ~table.is_b0], axis=1)) & values.all(axis=1)]
    logs = np.log(values[:: len(values) // 5000 + 1])
    for volume, peers in suspects if len(logs) else ():
        departure = _spread(logs[:, volume] - logs[:, peers[0]])
        decay = _decay(logs, table, volume)
        for kind, image in (("ADC", np.log(decay.clip(1e-6))), ("exponential ADC", -decay)):
            misfit = _spread(logs[:, volume] - image)
            follows = misfit < _AS_MAP and departure > max(
                _UNLIKE_PEERS * misfit, _LEAST_DEPARTURE
            )
            # A b0 and an exponential map give each other. Scanners put their maps last.
            if follows and (kind == "ADC" or not table.is_b0[volume] or volume > peers[0]):
                found[volume] = kind
    return found


def _decay(logs: np.ndarray, table: Gradients, without: int) -> np.ndarray:
    """The log attenuation −log(S/S0) = b·ADC (V,) of V voxels at the highest shell.

    ``logs`` (V, N) are the log signals of the table's volumes. The one at index ``without`` is not
    used.
    """
    b0, shell = (table.groups[b] for b in (0, max(table.shells)))
    shell = shell[shell != without]
    # Of several trace images, the later ones may be maps too.
    shell = shell if table.direction_count else shell[:1]
    return logs[:, b0[b0 != without][0]] - logs[:, shell].mean(axis=1)


def _spread(values: np.ndarray) -> float:
    """A robust SD: half the range of the middle two thirds, as in a normal distribution."""
    return float(np.ptp(np.percentile(values, [16, 84])) / 2)


def _bright(weighted: np.ndarray) -> np.ndarray:
    """A mask of the voxels in which a weighted image shows tissue, and not air or fluid."""
    return weighted >= 0.6 * np.average(weighted, weights=weighted + 1e-30)
