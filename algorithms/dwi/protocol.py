"""What is known of a scan before any voxel is processed."""

from dataclasses import dataclass

from .gradients import Gradients
from .grids import Grid


@dataclass(frozen=True)
class Protocol:
    """All that an ``auto`` rule may look at."""

    grid: Grid
    gradients: Gradients
    ultra_low_field: bool = False

    def __str__(self) -> str:
        shape = "×".join(map(str, self.grid.shape))
        voxel = "×".join(f"{size:.3g}" for size in self.grid.voxel_size)
        shells = ", ".join(map(str, self.gradients.shells))
        return (
            f"{shape} voxels of {voxel} mm, {self.gradients.is_b0.sum()} b0, "
            f"{self.gradients.direction_count} directions at b={shells}"
        )
