"""What every FOD model returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Fod:
    """A scan's FODs, peaks and tissue shares: float32 images in world RAS+, zero outside the mask.

    ``wm`` (X, Y, Z, C) holds MRtrix3 harmonics. With several tissues, its integral over the sphere
    is the share of the voxel's b0 signal that comes from fibres, and ``gm`` and ``csf`` (X, Y, Z)
    are the other shares, or None if the model lacks that tissue. ``peaks`` (X, Y, Z, 3·k) are
    scaled by amplitude, largest first, and zero where absent. ``parameters`` is for the sidecar.
    """

    wm: np.ndarray
    peaks: np.ndarray
    parameters: dict[str, Any]
    gm: np.ndarray | None = None
    csf: np.ndarray | None = None

    def __repr__(self) -> str:
        images = [name for name in ("wm", "peaks", "gm", "csf") if getattr(self, name) is not None]
        return f"<Fod: {'×'.join(map(str, self.wm.shape[:-1]))} voxels, with {', '.join(images)}>"

    @property
    def wm_fraction(self) -> np.ndarray:
        """The FOD's integral over the sphere (X, Y, Z): √(4π) times its first coefficient."""
        return self.wm[..., 0] * np.float32(np.sqrt(4 * np.pi))
