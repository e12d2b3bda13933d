"""Aligning volumes at one scale: within a shell, and between shells."""

import numpy as np
from scipy import ndimage

from ...threads import thread_map
from .contrast import translated
from .lattice import Lattice, Region, Warp, interpolate
from .polynomials import Polynomials
from .solver import Solution, learned_variances, solve

_GAIN_DEGREE = 5
_SHADING_DEGREE = 2
#: Neighbouring residuals are alike, so this many points count as one observation.
_POINTS_PER_OBSERVATION = 10.0
_OUTLIER = 3.0
_MARGIN = 2
_SMOOTHING = 0.5
_ORDER = 1
_POOL = 1.0


class Level:
    """Volumes (N, X, Y, Z), smoothed to suit a lattice whose points are ``spacing`` mm apart."""

    def __init__(
        self, volumes: np.ndarray, mask: np.ndarray, region: Region, spacing: float, degree: int
    ) -> None:
        steps = (spacing / region.grid.voxel_size).clip(1)
        axes = []
        for middle, reach, step, size in zip(
            region.middle, region.reach, steps, mask.shape, strict=True
        ):
            count = np.ceil(reach / step) + _MARGIN
            axis = middle + step * np.arange(-count, count + 1)
            axes.append(axis[(axis >= 0) & (axis <= size - 1)])
        self.lattice = Lattice(region, axes, degree)
        self.gains = Polynomials(self.lattice.coordinates, _GAIN_DEGREE)
        self.brain = interpolate(mask.astype(np.float32), self.lattice.voxels) > 0.25
        self.compared = ndimage.binary_dilation(self.brain, np.ones((3, 3, 3)), _MARGIN)
        self._sampled = ndimage.binary_dilation(self.compared)
        sigma = _SMOOTHING * spacing / region.grid.voxel_size
        self._volumes = thread_map(
            lambda volume: ndimage.gaussian_filter(volume, sigma, mode="nearest"), volumes
        )

    def view(self, volume: int, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        """A volume on the lattice, and weights that fall to 0 where it leaves the field of view."""
        voxels = self.lattice.carried(warp).reshape(3, -1).compress(self._sampled.ravel(), axis=1)
        image, inside = np.zeros((2, *self.lattice.shape), np.float32)
        image[self._sampled] = interpolate(self._volumes[volume], voxels, _ORDER)
        last = np.array(self._volumes[volume].shape, np.float32)[:, None] - 1
        depth = np.minimum(voxels, last - voxels) + (last < 4)
        inside[self._sampled] = depth.min(axis=0).clip(0, 1)
        return image, inside * self.compared

    def mean(self, warps: dict[int, Warp]) -> tuple[np.ndarray, np.ndarray]:
        images, insides = zip(*thread_map(lambda i: self.view(*i), warps.items()), strict=True)
        return np.mean(images, axis=0), np.mean(insides, axis=0) ** 2

    def align_within(
        self, warps: dict[int, Warp], variances: np.ndarray | None
    ) -> tuple[dict[int, Warp], np.ndarray | None]:
        """One step of each volume of a shell toward their mean, which itself stays in place."""
        views = thread_map(lambda item: self.view(*item), warps.items())
        count, mean = len(views), np.mean([image for image, _ in views], axis=0)
        gains = thread_map(lambda view: self.gains.gain(view[0], mean, view[1]), views)
        residuals = [image - gain * mean for (image, _), gain in zip(views, gains, strict=True)]
        # White matter differs between directions however well it is aligned, so it counts less.
        spread = self._local_variance(sum(residual**2 for residual in residuals) / (count - 1))

        def step(index: int) -> Solution:
            (image, inside), residual = views[index], residuals[index]
            # Slopes that shared the volume's own noise would draw it to half-voxel shifts.
            others = (count * mean - image) / (count - 1)
            slopes = [gains[index] * slope for slope in self.lattice.gradient(others)]
            weights = inside / (spread + residual**2 / _OUTLIER**2) / _POINTS_PER_OBSERVATION
            distortion = list(warps.values())[index].distortion
            return solve(self.lattice, residual, slopes, weights, distortion, variances)

        solutions = thread_map(step, range(count))
        drift = np.mean([solution.step for solution in solutions], axis=0)
        warps = {
            volume: warp.updated(solution.step - drift)
            for (volume, warp), solution in zip(warps.items(), solutions, strict=True)
        }
        if variances is not None:
            variances = learned_variances(self.lattice, list(warps.values()), solutions)
        return warps, variances

    def offset(
        self,
        moving: dict[int, Warp],
        fixed: dict[int, Warp],
        variances: np.ndarray | None,
        iterations: int,
    ) -> Warp:
        """The warp that takes the mean of some volumes to that of others, of another contrast."""
        (image, inside), (reference, seen) = self.mean(moving), self.mean(fixed)
        shading = Polynomials(self.lattice.coordinates, _SHADING_DEGREE)
        level = shading.gain(image, np.ones_like(image), self.brain.astype(np.float32))
        level = level.clip(0.2 * image[self.brain].mean())
        image, reference, inside = image / level, reference / level, inside * seen
        splines = ndimage.spline_filter(image, output=np.float32, mode="nearest")
        origin = np.array([axis[0] for axis in self.lattice.axes])[:, None]
        pitch = np.array([np.diff(axis).max(initial=1) for axis in self.lattice.axes])[:, None]
        warp = Warp(np.eye(4), np.zeros((3, len(self.lattice.polynomials.powers))))
        gain = np.ones_like(image)
        for _ in range(iterations):
            at = (self.lattice.carried(warp)[:, self.compared] - origin) / pitch
            image[self.compared] = ndimage.map_coordinates(
                splines, at, mode="nearest", prefilter=False
            )
            model = translated(reference, image / gain, inside)
            gain = self.gains.gain(image, model, inside).clip(0.3, 3)
            residual = image - gain * model
            spread = self._local_variance(residual**2)
            weights = inside / (spread + residual**2 / _OUTLIER**2) / _POINTS_PER_OBSERVATION
            slopes = self.lattice.gradient(gain * model)
            warp = warp.updated(
                solve(self.lattice, residual, slopes, weights, warp.distortion, variances).step
            )
        return warp

    def _local_variance(self, squares: np.ndarray) -> np.ndarray:
        local = ndimage.gaussian_filter(squares, _POOL)
        return local + np.median(local[self.brain]) * 0.3 + 1e-8
