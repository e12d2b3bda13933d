"""Which scans DiffSR can take, and which it was trained for. Nothing heavy is imported."""

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.protocol import Protocol

#: The ranges of the training examples: voxel size over the output's, b-value in s/mm², and the
#: tissue's b0 signal over the noise. Chosen by hand.
DOWNSAMPLING = (1.0, 2.0)
B_VALUES = (500.0, 3000.0)
SNR = (7.0, 150.0)

#: The acquired voxel sides in mm that ``benchmarks.superres_sweep`` measures it on.
VOXEL_SIZES = (2.0, 4.0)
#: Below this b-value the signal holds perfusion, and little of direction. Chosen by hand.
_LOWEST_B = 300
#: The factor by which a scan may pass a limit without a warning. Chosen by hand.
_TOLERANCE = 1.05
#: It never learned to coarsen an axis, so no side may be shorter than this share of the output's.
#: Chosen by hand.
_FINEST_SIDE = 0.85


def usable_shells(gradients: Gradients) -> dict[int, np.ndarray]:
    """The volume indices, by b-value, of each shell that DiffSR can take.

    Such a shell determines a tensor, and has a b-value of 300 s/mm² or more.
    """
    return {
        b_value: volumes
        for b_value, volumes in gradients.tensor_shells.items()
        if b_value >= _LOWEST_B
    }


def network_shells(gradients: Gradients) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each shell that DiffSR can use, the indices of its input and of its output volumes.

    The inputs are its own and the b0 volumes. The outputs are its own, and any others that are
    nearest to it in b-value: the first shell also gives b0.
    """
    shells = usable_shells(gradients)
    b0 = np.flatnonzero(gradients.is_b0)
    if not shells:
        raise ValueError(f"DiffSR needs a shell of 6 directions at b={_LOWEST_B} or more")
    nearest = np.abs(gradients.bvals[:, None] - list(shells)).argmin(axis=1)
    return [
        (np.concatenate([b0, volumes]), np.flatnonzero(nearest == index))
        for index, volumes in enumerate(shells.values())
    ]


def obstacle(protocol: Protocol) -> str | None:
    """Why DiffSR cannot run on a protocol at all, as a clause, or None if it can."""
    if usable_shells(protocol.gradients):
        return None
    return f"it needs a shell of 6 well spread directions at b={_LOWEST_B} or more"


def out_of_domain(grid: Grid, resolution: float, gradients: Gradients) -> list[str]:
    """The ways in which a scan's voxels and b-values lie outside DiffSR's training, as clauses.

    ``grid`` is the acquired one, and ``resolution`` is the output's voxel size in mm.
    """
    found = []
    largest = grid.voxel_size.max()
    if not _within(largest, VOXEL_SIZES):
        found.append(
            "voxels of {:.3g} mm are outside {:g} to {:g} mm".format(largest, *VOXEL_SIZES)
        )
    elif not _within(largest / resolution, DOWNSAMPLING):
        found.append(
            f"{resolution:.3g} mm is outside half to all of the {largest:.3g} mm acquired"
        )
    elif (smallest := grid.voxel_size.min()) < _FINEST_SIDE * resolution:
        found.append(
            f"a voxel side of {smallest:.3g} mm is finer than the {resolution:.3g} mm output"
        )
    for b_value in usable_shells(gradients):
        if not _within(b_value, B_VALUES):
            found.append("b={} is outside {:g} to {:g}".format(b_value, *B_VALUES))
    return found


def domain_warnings(grid: Grid, target: Grid, gradients: Gradients, noise: float) -> list[str]:
    """A warning for each way in which a scan's voxels, b-values or SNR are new to DiffSR.

    ``grid`` is the acquired grid, and ``target`` the output's. ``noise`` is an SD as a share of
    the tissue's b0.
    """
    found = out_of_domain(grid, target.voxel_size.max(), gradients)
    if noise * SNR[0] > _TOLERANCE:
        found.append(f"an SNR of {1 / noise:.1f} is below {SNR[0]:g}")
    advice = "Compare its maps with those on the acquired grid."
    return [f"DiffSR was not trained for this scan: {clause}. {advice}" for clause in found]


def _within(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] / _TOLERANCE <= value <= limits[1] * _TOLERANCE
