"""The files that a scan's susceptibility distortion is estimated from. Planning reads them too."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...dwi.grids import Grid
from ...dwi.nifti import read_image
from ...dwi.phase_encoding import PhaseEncoding
from ...errors import InputError


@dataclass(frozen=True)
class OppositeImage:
    """The unweighted ``volumes`` of an image whose phase encoding is opposite to the scan's."""

    image: Path
    volumes: tuple[int, ...]
    encoding: PhaseEncoding

    @property
    def files(self) -> tuple[Path, ...]:
        """The paths of the files that are read: the opposite image alone."""
        return (self.image,)

    @property
    def parameters(self) -> str:
        """The volumes' indices and the phase encoding as text.

        Together with the file, they determine the estimated distortion.
        """
        return repr((self.volumes, self.encoding))

    def read(self) -> tuple[np.ndarray, Grid]:
        """Read the image's unweighted volumes (X, Y, Z, N) and their grid."""
        data, grid = _read(self.image)
        data = data[..., self.volumes].clip(0)
        if not data.any(axis=(0, 1, 2)).all():
            raise InputError(self.image, "a b0 volume is all zero", "Convert the image again")
        return data, grid


@dataclass(frozen=True)
class FieldMapFiles:
    """A gradient-echo field map: one image of the field or of a phase difference, or two phases.

    ``echo_gap`` is the time in seconds between the echoes of phases. Without it, the image is the
    field, in units of ``hertz_per_unit``, and ``period`` is that in Hz at which it may wrap.
    """

    images: tuple[Path, ...]
    magnitude: Path | None
    echo_gap: float | None = None
    hertz_per_unit: float = 1.0
    period: float | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """The paths of the files that are read: the field or phase images, then any magnitude."""
        return (*self.images, *filter(None, [self.magnitude]))

    @property
    def parameters(self) -> str:
        """The field map's echo gap, unit and wrapping period as text.

        Together with the files, they determine the estimated distortion.
        """
        return repr((self.echo_gap, self.hertz_per_unit, self.period))

    def read(self) -> tuple[np.ndarray, np.ndarray | None, Grid]:
        """Read the field map (X, Y, Z), its magnitude image (X, Y, Z) or None, and their grid.

        With an ``echo_gap`` the map is the wrapped phase difference in radians, and otherwise it
        is in Hz.
        """
        images, grids = zip(*map(_read, self.files), strict=True)
        for path, grid in zip(self.files, grids, strict=True):
            if not grid.matches(grids[0]):
                cause = f"its grid differs from that of {self.files[0].name}"
                raise InputError(path, cause, "Give the images of one field map")
        if self.magnitude and not images[-1].any():
            raise InputError(self.magnitude, "the image is all zero", "Convert it again")
        magnitude = images[-1][..., 0] if self.magnitude else None
        if self.echo_gap is None:
            return self.hertz_per_unit * images[0][..., 0], magnitude, grids[0]
        *first, last = (
            _radians(image[..., 0], path) for image, path in zip(images, self.images, strict=False)
        )
        return np.angle(np.exp(1j * (last - sum(first)))), magnitude, grids[0]


@dataclass(frozen=True)
class AnatomicalImage:
    """A T1w or T2w image, which shows the head without distortion."""

    image: Path
    parameters = ""

    @property
    def files(self) -> tuple[Path, ...]:
        """The paths of the files that are read: the anatomical image alone."""
        return (self.image,)


FieldSource = OppositeImage | FieldMapFiles | AnatomicalImage


def _read(path: Path) -> tuple[np.ndarray, Grid]:
    data, grid = read_image(path)
    return np.nan_to_num(data, posinf=0, neginf=0).reshape(*grid.shape, -1), grid


def _radians(phase: np.ndarray, path: Path) -> np.ndarray:
    """A phase image in radians, from whichever scale it was stored on.

    Scanners store a turn as ±π, 0 to 2π, ±4096 or 0 to 4095, and some as ±1000π or ±180.
    """
    low, high = float(phase.min()), float(phase.max())
    if low == high:
        raise InputError(path, "the phase image is constant", "Convert it again")
    if max(-low, high) < 2.02 * np.pi:
        return phase
    if low >= 0 and 2048 < high <= 4096:
        return (phase / 2048 - 1) * np.pi
    # Where there is no signal, noise spans the whole turn.
    if abs(high + low) < 0.05 * high:
        return phase * np.pi / max(-low, high)
    raise InputError(
        path,
        f"its values, from {low:g} to {high:g}, are on no known scale of phase",
        "Convert it to radians",
    )
