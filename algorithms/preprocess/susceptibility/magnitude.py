"""Fitting a distorted b0 to a field map's magnitude image, which shows the head's true shape."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import ndimage

from ...dwi.grids import Grid
from ...dwi.sampling import sample
from ..information import (
    as_tensor,
    evened,
    maximise,
    mutual_information,
    points_near,
    rigid_move,
    sampled,
    within,
)
from .distortion import LEAST_JACOBIAN
from .echo_planar import EchoPlanarImage

# These values were chosen on benchmarks/field_checks.py.
#: Each level's blur in mm, and its most steps.
_LEVELS = ((4.0, 15), (0.8, 30))
#: Points are drawn up to this many mm around the brain, since its outline says the most.
_POINTS, _MARGIN = 20_000, 8.0
#: A place is drawn up to this many more times, the further it is displaced.
_FAVOUR = 10.0


@dataclass(frozen=True, eq=False)
class MagnitudeFit:
    """The fit of a distorted b0 to a field map's magnitude image.

    A field of 1 Hz displaces the b0 by ``strength`` mm toward higher indices along ``axis``.
    ``move`` (4, 4) leads from the corrected b0 to the map, in world mm. ``information`` is the
    mutual information of the two images, in nats.
    """

    axis: int
    strength: float
    move: np.ndarray
    information: float


class MagnitudeMatch:
    """Fits a distorted b0, with its rough ``mask``, to a field map's magnitude image.

    The field in ``hertz`` and its magnitude lie on ``grid``. ``reach`` is the 95th percentile in
    the brain of the field's distance from its median, in Hz.
    """

    def __init__(
        self,
        own: EchoPlanarImage,
        mask: np.ndarray,
        hertz: np.ndarray,
        magnitude: np.ndarray,
        grid: Grid,
    ) -> None:
        self.own, self.grid = own, grid
        near = ndimage.distance_transform_edt(~mask, own.grid.voxel_size) <= _MARGIN
        near &= within(grid, own.grid.points())
        around = sample(hertz, grid, own.grid.points()[near])
        self.offset = float(np.median(around[mask[near]]))
        distances = np.abs(around - self.offset) + 1e-12
        self.reach = float(np.percentile(distances[mask[near]], 95))
        weights = 1 + _FAVOUR * (distances / self.reach).clip(max=1)
        points = points_near(near, own.grid, _POINTS, weights)
        points = points[within(grid, points)]
        self.centre = points.mean(axis=0)
        self.points = as_tensor(points)
        field = (hertz - self.offset) / self.reach
        slopes = np.stack(np.gradient(field), axis=-1) @ np.linalg.inv(grid.affine[:3, :3])
        self.levels = []
        inner = sample(mask, own.grid, grid.points()) > 0.5
        image, magnitude = evened(own.image, mask, own.grid), evened(magnitude, inner, grid)
        for blur, _ in _LEVELS:
            b0 = ndimage.gaussian_filter(image, blur / own.grid.voxel_size)
            shape = ndimage.gaussian_filter(magnitude, blur / grid.voxel_size)
            b0 = b0 / np.percentile(sample(b0, own.grid, points), 99)
            shape = shape / np.percentile(sample(shape, grid, points), 99)
            mapped = np.stack([shape, field, *np.moveaxis(slopes, -1, 0)])
            self.levels.append((as_tensor(b0[None]), as_tensor(mapped)))

    def fit(self, axis: int, strength: float | None = None) -> MagnitudeFit:
        """Fit the distorted b0 to the field map's magnitude image, by their mutual information.

        The head's rigid move is fitted, for a distortion along the voxel ``axis``. The
        distortion's ``strength`` in mm/Hz is fitted too, if none is given.
        """
        pose = torch.zeros(6, requires_grad=True)
        reach = torch.tensor((strength or 0.0) * self.reach, requires_grad=strength is None)
        direction = self.own.grid.affine[:3, axis] / self.own.grid.voxel_size[axis]
        along = as_tensor(direction)
        for images, (_, steps) in zip(self.levels, _LEVELS, strict=True):
            score = partial(self._information, images, pose, reach, along)
            maximise(score, [each for each in (pose, reach) if each.requires_grad], steps)
        with torch.no_grad():
            move = rigid_move(pose, self.centre).double().numpy()
            found = float(reach) / self.reach
            # The fit left the field's median out, which moves the whole head along the axis.
            move[:3, 3] += move[:3, :3] @ (found * self.offset * direction)
            return MagnitudeFit(axis, found, move, float(score()))

    def _information(
        self,
        images: tuple[torch.Tensor, torch.Tensor],
        pose: torch.Tensor,
        reach: torch.Tensor,
        direction: torch.Tensor,
    ) -> torch.Tensor:
        move = rigid_move(pose, self.centre)
        turn = move[:3, :3]
        mapped = sampled(images[1], self.grid, self.points @ turn.T + move[:3, 3])
        seen = self.points + reach * mapped[1, :, None] * direction
        jacobian = (1 + reach * (turn @ direction) @ mapped[2:]).clamp(LEAST_JACOBIAN)
        b0 = sampled(images[0], self.own.grid, seen)[0] * jacobian
        return mutual_information((b0.clamp(0) + 1e-3).sqrt(), mapped[0])
