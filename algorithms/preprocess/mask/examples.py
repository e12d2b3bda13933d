"""Patches of synthetic heads in random contrast, from which the mask network learns.

The ranges are far wider than any scanner's, as in SynthStrip (Hoopes 2022), so that only shape
and the relations between tissues remain to be learned.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch.nn.functional import grid_sample

from ...dwi.grids import Grid
from ...learning.distributions import log_uniform
from ...learning.loop import Example
from ...simulate.anatomy import random_anatomy
from ...simulate.fields import smooth_fields
from ...simulate.surroundings import head_margins, random_surroundings
from .network import VOXEL_SIZE, input_channels, typical_level

# These values, and every range that is drawn from below, were chosen by hand.
#: The voxel size of a `TrainingHead` in mm.
_HEAD_VOXEL = 2.5
_CUBE, _SLAB = (Grid.centred(shape, VOXEL_SIZE) for shape in ((48, 48, 48), (64, 64, 8)))
#: The shares of examples that are phantoms, are stripped, show a slab, or have a lesion.
_PHANTOMS, _STRIPPED, _SLABS, _LESIONS = 0.05, 0.1, 0.35, 0.5
#: Among the hard examples, the shares that are thin slabs, and that have a crowding scalp.
_THIN, _CROWDED = 0.65, 0.55


@dataclass(frozen=True, eq=False)
class TrainingHead:
    """A synthetic head on which the mask network trains, as volume fractions.

    ``shares`` (9, X, Y, Z), on 2.5 mm voxels, are white matter, grey matter, fluid, five tissues
    outside the brain, and the brain mask. ``middle`` (3,) is the brain's centroid in voxels.
    """

    shares: np.ndarray
    #: The brain's middle, in voxels.
    middle: np.ndarray


def synthetic_head(seed: int) -> TrainingHead:
    """A random synthetic head for training the mask network, as tissue fractions on 2.5 mm voxels.

    Some brains end above the brainstem's tip, or have no rim of fluid.
    """
    rng = np.random.default_rng(seed)
    anatomy = random_anatomy(_HEAD_VOXEL, rng)
    brain = ndimage.binary_fill_holes(anatomy.mask)
    if rng.random() < 0.3:
        solid = ndimage.binary_closing(anatomy.white + anatomy.grey > 0.4, iterations=3)
        brain &= ndimage.binary_fill_holes(solid)
    if rng.random() < 0.3:
        brain &= anatomy.mni[..., 2] > rng.uniform(-60, -35)
    margins = head_margins(brain, anatomy.grid)
    near = ndimage.binary_dilation(brain) if rng.random() < 0.6 else brain
    inner = [
        np.pad(share * near, margins) for share in (anatomy.white, anatomy.grey, anatomy.fluid)
    ]
    brain = np.pad(brain, margins)
    outer = random_surroundings(brain, anatomy.grid.padded(margins), rng)
    shares = np.array([*inner, *vars(outer).values(), brain], np.float32)
    return TrainingHead(shares, np.argwhere(brain).mean(axis=0))


def easy_patches(cohort: Sequence[TrainingHead], rng: np.random.Generator) -> Example:
    """A training example for the mask network: two cubic patches of heads from ``cohort``.

    It holds the input ``channels`` (2, 4, X, Y, Z), the true ``brain`` and the field of ``view``
    (2, X, Y, Z). The scalp is never made to press against the brain.
    """
    heads = rng.integers(len(cohort), size=2)
    return _stacked([_patch(cohort[head], _CUBE, 0, rng) for head in heads])


def hard_patches(cohort: Sequence[TrainingHead], rng: np.random.Generator) -> Example:
    """A hard training example for the mask network: two cubes or four thin slabs of random heads.

    Often a bright scalp presses against the brain. It holds the input ``channels``
    (B, 4, X, Y, Z), the true ``brain`` and the field of ``view`` (B, X, Y, Z).
    """
    grid, count = (_SLAB, 4) if rng.random() < _THIN else (_CUBE, 2)
    heads = rng.integers(len(cohort), size=count)
    return _stacked([_patch(cohort[head], grid, _CROWDED, rng) for head in heads])


def _stacked(patches: list[Example]) -> Example:
    return {name: np.stack([patch[name] for patch in patches]) for name in patches[0]}


def _patch(head: TrainingHead, grid: Grid, crowding: float, rng: np.random.Generator) -> Example:
    """One random patch of a head on ``grid``, in random contrast, for training the mask network.

    It holds the network's ``channels`` (4, X, Y, Z), the true ``brain`` and the field of ``view``
    (X, Y, Z). ``crowding`` is the chance that a bright scalp presses against the brain.
    """
    crowded = rng.random() < crowding
    is_phantom = not crowded and rng.random() < _PHANTOMS
    images, brain = _phantom(grid, rng) if is_phantom else _posed(head, grid, crowded, rng)
    if rng.random() < _LESIONS:
        images = _with_lesion(images, brain, grid, rng)
    if crowded and rng.random() < 0.5:
        # Eddy currents shift the weighted image against the b0.
        images[1] = ndimage.shift(images[1], rng.normal(0, [0.6, 0.6, 0]), order=1, mode="nearest")
    images = _scanned(images, grid, rng)
    if not crowded and rng.random() < _STRIPPED:
        images *= brain > rng.uniform(0.2, 0.6)
    view = torch.from_numpy(_thin_view(rng) if grid is _SLAB else _view(brain, rng))
    scanned = torch.from_numpy(images.astype(np.float32))
    # A patch's level is not the whole head's.
    error = torch.tensor(rng.lognormal(0, 0.15) * rng.lognormal(0, 0.1, 2), dtype=torch.float32)
    scanned /= (typical_level(scanned, view) * error)[:, None, None, None]
    return {
        "channels": input_channels(scanned, view).numpy(),
        "brain": brain,
        "view": view.numpy(),
    }


def _brightness(rng: np.random.Generator) -> np.ndarray:
    """Random intensities (2, 8) of eight tissues, in the b0 and in the weighted image.

    The tissues are white matter, grey matter, fluid, scalp fat, marrow, orbital fat, muscle and
    eyes, and white matter's b0 is 1. About a third of the draws have fat suppressed.
    """
    suppressed = rng.random() < 0.35
    fluid = rng.uniform(1.5, 5) if suppressed else log_uniform(rng, 0.25, 4.5)
    fat = log_uniform(rng, 0.03, 0.8) if suppressed else log_uniform(rng, 0.3, 3.5)
    grey = rng.uniform(1.1, 1.8) if suppressed else rng.uniform(0.85, 1.5)
    marrow, orbit = fat * rng.uniform(0, 1.2), fat * rng.uniform(0.5, 1.3)
    b0 = np.array([1, grey, fluid, fat, marrow, orbit, log_uniform(rng, 0.04, 1), fluid])
    weighting = rng.uniform(0.6, 1.9) if suppressed else rng.uniform(0.35, 1.0)
    fat_decay = rng.uniform(0, 2) if rng.random() < 0.2 + 0.4 * suppressed else 0.1 * rng.random()
    decay = [1, rng.uniform(0.95, 1.35), 3.7, *[fat_decay] * 3, rng.uniform(1, 2.4), 3.7]
    return np.array([b0, b0 * np.exp(-weighting * np.array(decay))], np.float32)


def _crowding_brightness(rng: np.random.Generator) -> np.ndarray:
    """Random b0 and weighted intensities (2, 8) of eight tissues, with a scalp as bright as brain.

    The tissues are white matter, grey matter, fluid, scalp fat, marrow, orbital fat, muscle and
    eyes, and white matter's b0 is 1.
    """
    fat, fluid = log_uniform(rng, 0.3, 2), log_uniform(rng, 0.5, 2.5)
    marrow = fat * rng.uniform(0.3, 2)
    muscle = rng.uniform(0.2, 0.9)
    b0 = np.array([1, rng.uniform(1, 1.4), fluid, fat, marrow, fat, muscle, fluid])
    decay = [1, rng.uniform(0.95, 1.35), 3.7, *[rng.uniform(0, 0.4)] * 3, rng.uniform(0.5, 2), 3.7]
    return np.array([b0, b0 * np.exp(-rng.uniform(0.45, 1.1) * np.array(decay))], np.float32)


def _crowding(around: np.ndarray, brain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The b0 and weighted signal (2, X, Y, Z) outside the brain, randomly pushed toward the brain.

    ``around`` is often dilated over the skull's dark gap, outside the mask ``brain`` (X, Y, Z). It
    is then shifted by up to 2 voxels along x or y.
    """
    if rng.random() < 0.6:
        grown = ndimage.maximum_filter(around, rng.integers(2, 4), axes=(1, 2, 3))
        around = around + rng.uniform(0.3, 1) * (grown - around) * (1 - brain)
    return np.roll(around, rng.integers(-2, 3), rng.choice([1, 2]))


def _posed(
    head: TrainingHead, grid: Grid, crowded: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A head's b0 and weighted images (2, X, Y, Z) and its brain fraction, in a random pose.

    The head is rotated, scaled, warped and off centre on ``grid``, in random contrast. If
    ``crowded``, a bright scalp presses against the brain.
    """
    brightness = _crowding_brightness(rng) if crowded else _brightness(rng)
    images = np.tensordot(brightness[:, :3], head.shares[:3], 1)
    around = np.tensordot(brightness[:, 3:], head.shares[3:8], 1)
    if crowded:
        around = _crowding(around, head.shares[8], rng)
    elif rng.random() < 0.2:
        # Echo-planar imaging shifts fat against water.
        around = np.roll(around, rng.choice([-1, 1]), rng.choice([1, 2, 2]))
    tilt = Rotation.from_rotvec(rng.normal(0, [14, 8, 8]), degrees=True)
    rotation = (Rotation.random(rng=rng) if rng.random() < 0.15 else tilt).as_matrix()
    size = rng.uniform(0.55, 0.9) if rng.random() < 0.2 else rng.uniform(0.88, 1.1)
    linear = rotation * rng.lognormal(0, 0.06, 3) * [rng.choice([-1, 1]), 1, 1] / size
    offset = (
        rng.uniform([-15, -15, -50], [15, 15, 68]) if grid is _SLAB else rng.uniform(-45, 45, 3)
    )
    points = (grid.points() @ linear.T + offset).astype(np.float32)
    points += rng.uniform(0.5, 3.5) * smooth_fields(grid, 3, rng.uniform(14, 30), rng)
    cube = (points / _HEAD_VOXEL + head.middle) * 2 / (np.array(images.shape[1:]) - 1) - 1
    source = torch.from_numpy(np.concatenate([images + around, head.shares[8:]]))
    at = torch.from_numpy(cube[..., ::-1].astype(np.float32))
    sampled = grid_sample(source[None], at[None], align_corners=True)[0].numpy()
    return sampled[:2], sampled[2]


def _phantom(grid: Grid, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The b0 and weighted images (2, X, Y, Z) of a random phantom, and its volume fraction.

    The fraction is (X, Y, Z). The phantom is a uniform ellipsoid or rounded block in air, all of
    which the mask should keep.
    """
    points = (grid.points() + rng.uniform(-25, 25, 3)) @ Rotation.random(rng=rng).as_matrix()
    radii = rng.uniform(18, 80) * rng.lognormal(0, 0.2, 3)
    distance = np.linalg.norm(points / radii, ord=rng.choice([2, 2, 4, 10]), axis=-1)
    body = (0.5 + (1 - distance) * radii.min() / VOXEL_SIZE).clip(0, 1).astype(np.float32)
    return np.stack([body, 0.5 * body]), body


def _with_lesion(
    images: np.ndarray, brain: np.ndarray, grid: Grid, rng: np.random.Generator
) -> np.ndarray:
    """The b0 and weighted images (2, X, Y, Z) with a random lesion.

    It is a ragged ball of any brightness. It lies within the volume fraction ``brain`` (X, Y, Z),
    is up to a hemisphere in size, and may reach the skull.
    """
    if not (brain > 0.9).any():
        return images
    inner = np.flatnonzero(brain > 0.9)
    points = grid.points().astype(np.float32)
    distance = np.linalg.norm(points - points.reshape(-1, 3)[rng.choice(inner)], axis=-1)
    radius = rng.uniform(8, 48) * np.exp(0.2 * smooth_fields(grid, 1, 10.0, rng)[..., 0])
    lesion = (0.5 + (radius - distance) / 4).clip(0, 1)
    b0, weighted = np.median(images.reshape(2, -1)[:, inner[::7]], axis=1)
    levels = log_uniform(rng, 0.35, 3.5) * np.array([b0, weighted * log_uniform(rng, 0.12, 1.5)])
    own = images * (brain > 0.5)
    return images + lesion * (levels.astype(np.float32)[:, None, None, None] * brain - own)


def _scanned(images: np.ndarray, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Images (2, X, Y, Z) with a scanner's random artefacts.

    They gain texture, a bias field, blur or ringing, thick slices, a noise floor and noise.
    """
    texture = smooth_fields(grid, 2, rng.uniform(3, 7), rng) * np.float32(rng.random(2) ** 2)
    log_bias = smooth_fields(grid, 2, rng.uniform(30, 60), rng) * np.float32(rng.random(2))
    common = 0.15 * texture[..., 0] + 0.35 * log_bias[..., 0]
    own = 0.25 * texture[..., 1] + 0.2 * log_bias[..., 1]
    images = images * np.exp([common, common + own])
    blur = rng.uniform(0, 0.75) * rng.uniform(0.6, 1.1, 3)
    if rng.random() < 0.3:
        blur[rng.choice([0, 1, 2, 2, 2, 2])] = rng.uniform(0.6, 1.0)
    images = ndimage.gaussian_filter(images, blur, axes=(1, 2, 3))
    if rng.random() < 0.3:
        images += rng.random() * (images - ndimage.uniform_filter(images, 3, axes=(1, 2, 3)))
    if rng.random() < 0.4:
        # Motion blurs the mean of the weighted volumes.
        moved = np.roll(images[1], rng.integers(-1, 2, 3), (0, 1, 2))
        images[1] += rng.uniform(0, 0.6) * (moved - images[1])
    noise = rng.standard_normal(images.shape, np.float32)
    noise = ndimage.gaussian_filter(noise, rng.uniform(0.2, 0.7), axes=(1, 2, 3))
    sigma = min(log_uniform(rng, 0.01, 0.2), 0.35 * np.percentile(images[1], 85))
    sigma *= rng.random() > 0.05
    averaging = np.array([rng.uniform(0.5, 1), rng.uniform(0.15, 1)])[:, None, None, None]
    floor = sigma * rng.uniform(0.3, 2)
    return np.abs(np.hypot(images, floor) + sigma * averaging * noise / noise.std())


def _view(brain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random field of view (X, Y, Z), 1 inside and 0 outside, for a training patch.

    It is the whole patch, a box, or a slab. It includes a voxel of the volume fraction ``brain``
    (X, Y, Z), if there is one, and may cut the head.
    """
    view = np.ones(brain.shape, np.float32)
    through = rng.choice(np.argwhere(brain > 0.5)) if (brain > 0.5).any() else [24] * 3
    slab = rng.choice([0, 1, 2, 2, 2, 2]) if rng.random() < _SLABS else None
    for axis in range(3):
        if axis != slab and rng.random() < 0.8:
            continue
        length = round(log_uniform(rng, 4, 26)) if axis == slab else rng.integers(24, 100)
        start = through[axis] - rng.integers(length)
        rows = np.moveaxis(view, axis, 0)
        rows[: max(start, 0)] = rows[start + length :] = 0
    return view


def _thin_view(rng: np.random.Generator) -> np.ndarray:
    """A random field of view (64, 64, 8) for training: 1 in its first 3 to 8 slices, else 0.

    Inference pads a scan of a few slices in the same way.
    """
    view = np.ones(_SLAB.shape, np.float32)
    view[..., rng.integers(3, 10) :] = 0
    return view
