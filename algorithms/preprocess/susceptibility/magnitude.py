"""Fitting a distorted b0 to a field map's magnitude image, which shows the head's true shape."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import grid_sample

from ...dwi.grids import Grid
from ...dwi.sampling import sample
from .distortion import LEAST_JACOBIAN
from .echo_planar import EchoPlanarImage

# These values were chosen on benchmarks/field_checks.py.
#: Each level's blur in mm, and its most steps.
_LEVELS = ((4.0, 15), (0.8, 30))
#: Points are drawn up to this many mm around the brain, since its outline says the most.
_POINTS, _MARGIN = 20_000, 8.0
#: A place is drawn up to this many more times, the further it is displaced.
_FAVOUR = 10.0
_BINS = 24
#: The σ in mm beyond which brightness is the coil's.
_SHADING = 12.0
#: In mm. It puts rotations on the scale of translations.
_HEAD_RADIUS = 70.0


@dataclass(frozen=True, eq=False)
class MagnitudeFit:
    """A field of 1 Hz displaces the b0 by ``strength`` mm toward higher indices along ``axis``.

    ``move`` (4, 4) leads from the corrected b0 to the map, in world mm. ``information`` is the
    mutual information of the two images, in nats.
    """

    axis: int
    strength: float
    move: np.ndarray
    information: float


class MagnitudeMatch:
    """A b0 with its rough ``mask``, and a field in ``hertz`` with its magnitude on ``grid``.

    ``reach`` is the 95th percentile in the brain of the field's distance from its median.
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
        near &= _inside(grid, own.grid.points())
        around = sample(hertz, grid, own.grid.points()[near])
        self.offset = float(np.median(around[mask[near]]))
        distances = np.abs(around - self.offset) + 1e-12
        self.reach = float(np.percentile(distances[mask[near]], 95))
        weights = 1 + _FAVOUR * (distances / self.reach).clip(max=1)
        rng = np.random.default_rng(0)
        voxels = rng.choice(np.argwhere(near), _POINTS, p=weights / weights.sum())
        # Points off the voxels' centres are blurred alike by any interpolation.
        points = own.grid.to_world(voxels + rng.uniform(-0.5, 0.5, voxels.shape))
        points = points[_inside(own.grid, points) & _inside(grid, points)]
        self.centre = points.mean(axis=0)
        self.points = _tensor(points - self.centre)
        field = (hertz - self.offset) / self.reach
        slopes = np.stack(np.gradient(field), axis=-1) @ np.linalg.inv(grid.affine[:3, :3])
        self.levels = []
        inner = sample(mask, own.grid, grid.points()) > 0.5
        image, magnitude = _evened(own.image, mask, own.grid), _evened(magnitude, inner, grid)
        for blur, _ in _LEVELS:
            b0 = ndimage.gaussian_filter(image, blur / own.grid.voxel_size)
            shape = ndimage.gaussian_filter(magnitude, blur / grid.voxel_size)
            b0 = b0 / np.percentile(sample(b0, own.grid, points), 99)
            shape = shape / np.percentile(sample(shape, grid, points), 99)
            mapped = np.stack([shape, field, *np.moveaxis(slopes, -1, 0)])
            self.levels.append((_tensor(b0[None]), _tensor(mapped)))

    def fit(self, axis: int, strength: float | None = None) -> MagnitudeFit:
        """The head's best move for a strength in mm/Hz, or the best of both if none is given."""
        pose = torch.zeros(6, requires_grad=True)
        reach = torch.tensor((strength or 0.0) * self.reach, requires_grad=strength is None)
        direction = self.own.grid.affine[:3, axis] / self.own.grid.voxel_size[axis]
        for images, (_, steps) in zip(self.levels, _LEVELS, strict=True):
            self._maximise(images, pose, reach, _tensor(direction), steps)
        with torch.no_grad():
            information = self._information(self.levels[-1], pose, reach, _tensor(direction))
            turn, shift, found = _turn(pose).numpy(), pose[:3].numpy(), float(reach) / self.reach
        # The fit left the field's median out, which moves the whole head along the axis.
        move = np.eye(4)
        move[:3, :3] = turn
        move[:3, 3] = turn @ (found * self.offset * direction - self.centre) + self.centre + shift
        return MagnitudeFit(axis, found, move, float(information))

    def _maximise(
        self,
        images: tuple[torch.Tensor, torch.Tensor],
        pose: torch.Tensor,
        reach: torch.Tensor,
        direction: torch.Tensor,
        steps: int,
    ) -> None:
        free = [each for each in (pose, reach) if each.requires_grad]
        search = torch.optim.LBFGS(
            free, max_iter=steps, tolerance_change=1e-4, line_search_fn="strong_wolfe"
        )

        def cost() -> torch.Tensor:
            search.zero_grad()
            value = -100 * self._information(images, pose, reach, direction)
            value.backward()
            return value

        search.step(cost)

    def _information(
        self,
        images: tuple[torch.Tensor, torch.Tensor],
        pose: torch.Tensor,
        reach: torch.Tensor,
        direction: torch.Tensor,
    ) -> torch.Tensor:
        turn = _turn(pose)
        mapped = self._sampled(images[1], self.grid, self.points @ turn.T + pose[:3])
        seen = self.points + reach * mapped[1, :, None] * direction
        jacobian = (1 + reach * (turn @ direction) @ mapped[2:]).clamp(LEAST_JACOBIAN)
        b0 = self._sampled(images[0], self.own.grid, seen)[0] * jacobian
        joint = _binned((b0.clamp(0) + 1e-3).sqrt()).T @ _binned(mapped[0]) / len(b0) + 1e-9
        return torch.sum(joint * (joint / joint.sum(0) / joint.sum(1, keepdim=True)).log())

    def _sampled(self, images: torch.Tensor, grid: Grid, points: torch.Tensor) -> torch.Tensor:
        """(C, P) of images (C, X, Y, Z), at points (P, 3) in mm from the centre."""
        to_voxels = _tensor(np.linalg.inv(grid.affine[:3, :3]))
        voxels = points @ to_voxels.T + _tensor(grid.to_voxels(self.centre))
        places = ((2 * voxels + 1) / _tensor(np.array(grid.shape)) - 1).flip(-1)
        found = grid_sample(images[None], places[None, None, None], "bilinear", "border", False)
        return found[0, :, 0, 0]


def _evened(image: np.ndarray, brain: np.ndarray, grid: Grid) -> np.ndarray:
    """Without the coil's shading, which would blur the relation between the two contrasts."""
    sums, share = (
        ndimage.gaussian_filter(each * brain, _SHADING / grid.voxel_size)
        for each in (image, np.float32(1))
    )
    return image * (share + 1e-4) / (sums + 1e-4 * np.median(image[brain]))


def _inside(grid: Grid, points: np.ndarray) -> np.ndarray:
    voxels = grid.to_voxels(points)
    return np.asarray(np.all((voxels >= 0) & (voxels <= np.array(grid.shape) - 1), axis=-1))


def _turn(pose: torch.Tensor) -> torch.Tensor:
    generator = torch.linalg.cross(torch.eye(3), pose[3:].expand(3, 3) / _HEAD_RADIUS)
    return torch.linalg.matrix_exp(generator)


def _binned(values: torch.Tensor) -> torch.Tensor:
    """(P, bins): each value from 0 to 1, shared smoothly between the nearest bins."""
    distances = values.clamp(0, 1.1)[:, None] * _BINS / 1.1 - torch.arange(_BINS + 1.0)
    return torch.softmax(-(distances**2), dim=1)


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.float32))
