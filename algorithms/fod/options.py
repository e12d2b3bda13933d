"""What a user may set for an FOD model. This module is cheap to import."""

import math
from dataclasses import dataclass
from pathlib import Path

#: ``global`` weights total variation by the mean noise variance, ``voxelwise`` by each voxel's.
TV_WEIGHTINGS = ("global", "voxelwise")
#: ``signal`` gives shares of each voxel's b0, and ``density`` apparent fibre density.
FOD_SCALES = ("signal", "density")
#: In mm²/s. Free water at body temperature has 3e-3, so a value above this is in another unit.
MAX_DIFFUSIVITY = 5e-3


@dataclass(frozen=True)
class FodOptions:
    """What a user may set for an FOD model. Raises ValueError for a value that cannot be meant.

    ``response`` is one fibre's (axial, radial) diffusivity in mm²/s; None estimates it.
    ``iterations`` forces that many plain Richardson-Lucy steps, or steps of SHD's adaptation.
    ``coils`` is 1 for Rician noise, or else the effective number of a sum-of-squares image.
    ``weights`` is a file from ``train shd``, and ``seed`` picks the patches that SHD adapts to.
    ``csd_order`` replaces the harmonic order that CSD takes from the number of directions.
    """

    response: tuple[float, float] | None = None
    iterations: int | None = None
    coils: float = 1.0
    tv_weighting: str = "global"
    device: str = "auto"
    weights: Path | None = None
    seed: int = 0
    csd_order: int | None = None

    def __post_init__(self) -> None:
        if self.response is not None:
            axial, radial = self.response
            if not (0 <= radial < axial <= MAX_DIFFUSIVITY and axial >= MAX_DIFFUSIVITY / 100):
                raise ValueError(
                    f"the response {axial:g} {radial:g} is not an axial and a smaller radial "
                    "diffusivity in mm²/s, such as 1.7e-3 0.3e-3"
                )
        if self.iterations is not None and self.iterations < 1:
            raise ValueError(f"the number of iterations must be at least 1, not {self.iterations}")
        if not 1 <= self.coils < math.inf:
            raise ValueError(f"the number of coils must be at least 1, not {self.coils:g}")
        if self.csd_order not in (None, 2, 4, 6, 8, 10):
            raise ValueError(f"CSD's order must be even and from 2 to 10, not {self.csd_order}")
        if self.tv_weighting not in TV_WEIGHTINGS:
            raise ValueError(f"the TV weighting must be one of {', '.join(TV_WEIGHTINGS)}")
