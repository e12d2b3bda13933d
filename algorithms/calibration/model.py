"""A scanner's gain and b-value errors in the frame of its magnet, and their file.

A weighted volume is S = G·S0·(S_true/S0)^Υ, with a smooth gain G and a smooth factor Υ on its
b-value. Both are relative to the b0, whose own bias field cancels in every diffusivity.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..errors import InputError, warn
from ..io.array_files import read_arrays, write_arrays
from ..numerics.splines import interpolate

#: Version 1 does not store what it assumed.
_FORMAT = "ulfdmri calibration 2"
# These tolerances were chosen by hand.
#: Volumes are the same within this many degrees, and within this share of the b-value.
_SAME_ANGLE, _SAME_B = 3.0, 0.03
#: The sidecar entries that must agree, and the share by which they and the voxels may differ.
SEQUENCE, _SAME_SEQUENCE, _SAME_VOXEL = ("EchoTime", "RepetitionTime"), 0.05, 0.1
#: More of the brain than this outside the phantom gets a warning.
_MOST_OUTSIDE = 0.05


@dataclass(frozen=True, eq=False)
class Calibration:
    """A scanner's fields of gain and of b-value error, in the frame of its magnet.

    ``log_gain`` and ``b_scale`` (X, Y, Z, K) lie on ``grid``, for the K volumes of ``table``.
    ``separated`` (K,) says where the two were told apart. Elsewhere all was put down to the gain,
    which is exact at the phantoms' ``diffusivities`` (mm²/s). ``covered`` (X, Y, Z) is where a
    phantom lay. ``scanner`` has the `SEQUENCE` and the ``DeviceSerialNumber``, where known.
    ``assumption`` says in sentences what the phantoms could not show. ``people`` counts those
    whose heads stood in for a phantom, if any did.
    """

    grid: Grid
    table: Gradients
    log_gain: np.ndarray
    b_scale: np.ndarray
    separated: np.ndarray
    covered: np.ndarray
    voxel_size: np.ndarray
    diffusivities: list[float]
    scanner: Mapping[str, Any]
    assumption: str | None
    people: int = 0

    @property
    def serial_number(self) -> str | None:
        """The scanner's serial number, or None if the phantom's sidecar did not give it."""
        return serial_number(self.scanner)

    @property
    def source(self) -> str:
        """What the calibration was fitted to: a ``phantom``, or a ``cohort`` of people."""
        return "cohort" if self.people else "phantom"

    def excess(self, table: Gradients, weighting: np.ndarray) -> np.ndarray:
        """The log signal (X, Y, Z, N) that the scanner's errors add to the N volumes of ``table``.

        It is log gain − b·D·(b-value factor − 1), where ``weighting`` (N,) is each volume's b·D.
        """
        entries = self.entries(table)
        return self.log_gain[..., entries] - weighting * (self.b_scale[..., entries] - 1)

    def mismatch(self, grid: Grid, gradients: Gradients, sidecar: Mapping[str, Any]) -> str | None:
        """Why the calibration does not suit a scan's protocol, as a clause, or None if it does."""
        if unknown := np.flatnonzero(~gradients.is_b0 & (self.entries(gradients) < 0)).tolist():
            vector = ", ".join(f"{x:.2f}" for x in gradients.directions[unknown[0]] + 0)
            return (
                f"the {self.source} had no volume like volume {unknown[0]}, at "
                f"b={gradients.bvals[unknown[0]]:g} along ({vector}) in RAS+"
            )
        sizes = self.voxel_size, grid.voxel_size
        return protocol_difference(sizes[0], self.scanner, sizes[1], sidecar, self.source)

    def removed_from(self, scan: Scan, mask: np.ndarray, voxel_maps: np.ndarray) -> Scan:
        """The scan, not yet realigned, with the scanner's gain and b-value errors removed.

        ``mask`` (X, Y, Z) is its brain. ``voxel_maps`` (N, 4, 4) take voxel coordinates of the
        first b0 to those at which each volume shows the same tissue.
        """
        points = scan.grid.points()
        b0 = np.flatnonzero(scan.gradients.is_b0)
        outside = 1 - np.mean(sample(self.covered, self.grid, points[mask]) > 0.5)
        if outside > _MOST_OUTSIDE:
            side = _side(
                points[mask][sample(self.covered, self.grid, points[mask]) <= 0.5].mean(axis=0)
                - points[mask].mean(axis=0)
            )
            remedy = (
                "Calibrate again with people who lay as this one did"
                if self.people
                else "Use a larger phantom, or scan it in a second place"
            )
            warn(
                f"{outside:.0%} of the brain lies outside the calibration's {self.source}, "
                f"{side}. Only the mean fault was removed there. {remedy}."
            )
        voxels = np.moveaxis(self.grid.to_voxels(points), -1, 0)
        s0 = np.mean([_moved(scan.data[..., v], voxel_maps[v]) for v in b0], axis=0)
        # Υ is near 1, so this image counts little, and its noise should count still less.
        s0 = ndimage.gaussian_filter(s0, 0.5).clip(1e-3 * s0[mask].mean())
        data = scan.data.copy()
        for volume, entry in enumerate(self.entries(scan.gradients)):
            if scan.gradients.is_b0[volume]:
                continue
            data[..., volume] /= np.exp(interpolate(self.log_gain[..., entry], voxels))
            if self.separated[entry]:
                own = _moved(s0, np.linalg.inv(voxel_maps[volume]))
                power = 1 / interpolate(self.b_scale[..., entry], voxels)
                data[..., volume] = own * (data[..., volume] / own) ** power
        return scan.with_data(data)

    def save(self, path: Path) -> None:
        """Write the calibration to an array file, which `load` reads."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {
            "affine": self.grid.affine,
            "bvals": self.table.bvals,
            "directions": self.table.directions,
        }
        details = {"diffusivities": self.diffusivities, "assumption": self.assumption}
        write_arrays(
            path, _FORMAT, arrays, **details, scanner=dict(self.scanner), people=self.people
        )

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        """Read a calibration that `save` wrote. Raises `InputError` for any other file."""
        remedy = "Give a file that ulfdmri-tool calibrate or self-calibrate wrote"
        arrays, details = read_arrays(path, _FORMAT, remedy)
        try:
            grid = Grid(arrays["covered"].shape, arrays["affine"])
            table = Gradients(arrays["bvals"], arrays["directions"])
            for name in ("log_gain", "b_scale"):
                arrays[name] = arrays[name].reshape(*grid.shape, len(table))
            fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
            unstated = None if arrays["separated"].all() else all_as_gain(details["diffusivities"])
            details.setdefault("assumption", unstated)
            return cls(grid, table, **fields, **details)
        except (KeyError, TypeError, ValueError):
            raise InputError(path, "it is damaged", remedy) from None

    def entries(self, gradients: Gradients) -> np.ndarray:
        """Each volume's index (N,) in the calibration's gradient table, or −1 if it has none."""
        same = same_volume(gradients, self.table)
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)


_ARRAYS = ("log_gain", "b_scale", "separated", "covered", "voxel_size")


def all_as_gain(diffusivities: list[float]) -> str:
    """The report's sentences for a calibration that could not tell gain from b-value error.

    They say that all was taken as gain, which is exact at the phantoms' ``diffusivities`` (mm²/s).
    """
    known = " and ".join(f"{1e3 * value:.3g}" for value in sorted(set(diffusivities)))
    return (
        "One diffusivity at one b-value cannot tell a gain from an error of the b-value, so "
        f"all was taken as gain. That is exact for tissue near {known} µm²/ms, and less so "
        "the further a tissue is from that."
    )


def same_direction(one: Gradients, other: Gradients) -> np.ndarray:
    """Whether each of N volumes has the gradient direction of each of M others, (N, M) bool.

    The sign counts, since the magnet's own gradient adds to the applied one.
    """
    apart = np.linalg.norm(one.directions[:, None] - other.directions, axis=-1)
    return apart < np.radians(_SAME_ANGLE)


def same_b_value(one: Gradients, other: Gradients) -> np.ndarray:
    """Whether each of N volumes has the b-value of each of M others within 3%, (N, M) bool."""
    return np.abs(one.bvals[:, None] - other.bvals) <= _SAME_B * other.bvals


def same_volume(one: Gradients, other: Gradients) -> np.ndarray:
    """Whether each of N volumes has the direction and b-value of each of M others, (N, M) bool."""
    return same_direction(one, other) & same_b_value(one, other)


def serial_number(sidecar: Mapping[str, Any]) -> str | None:
    """A sidecar's ``DeviceSerialNumber`` as text, or None."""
    return str(sidecar.get("DeviceSerialNumber", "")).strip() or None


def protocol_difference(
    voxel_size: np.ndarray,
    sidecar: Mapping[str, Any],
    other_size: np.ndarray,
    other: Mapping[str, Any],
    first: str = "phantom",
) -> str | None:
    """How two scans differ in echo time, repetition time or voxel size, as a clause, or None.

    One has ``voxel_size`` (3,) in mm and ``sidecar``, and the clause calls it ``first``. The
    second has ``other_size`` and the sidecar ``other``.
    """
    for key in SEQUENCE:
        own, theirs = sidecar.get(key), other.get(key)
        known = isinstance(own, int | float) and isinstance(theirs, int | float)
        if known and not np.isclose(theirs, own, rtol=_SAME_SEQUENCE):  # type: ignore[arg-type]
            return f"the {first}'s {key} is {own:g}, and the scan's {theirs:g}"
    if not np.allclose(np.sort(other_size), np.sort(voxel_size), rtol=_SAME_VOXEL):
        sizes = ["×".join(f"{side:.3g}" for side in size) for size in (voxel_size, other_size)]
        return f"the {first}'s voxels are {sizes[0]} mm, and the scan's {sizes[1]} mm"
    return None


def _moved(image: np.ndarray, voxel_map: np.ndarray) -> np.ndarray:
    return ndimage.affine_transform(image, voxel_map, order=1, mode="nearest")


def _side(offset: np.ndarray) -> str:
    """In words, where the brain lies outside the calibration, such as "mostly at the top".

    ``offset`` (3,) leads from the brain's middle to that part, in RAS+ mm.
    """
    if np.abs(offset).max() < 15:
        return "on all sides"
    axis = int(np.abs(offset).argmax())
    names = (("left", "right"), ("back", "front"), ("bottom", "top"))
    return f"mostly at the {names[axis][int(offset[axis] > 0)]}"
