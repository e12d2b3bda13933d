"""A synthetic head with a multi-compartment diffusion signal, for any gradient table."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid, unmask
from ..dwi.scan import Scan
from ..dwi.spheres import normalised
from .anatomy import Anatomy, random_anatomy
from .fields import smooth_fields
from .pathways import Pathway, random_pathways

# These values, and the ranges that are drawn from below, were chosen by hand to be plausible.
#: Fibre populations in a voxel.
POPULATIONS = 3
#: Share, and axial and radial diffusivity in mm²/s, within and between slightly dispersed axons.
_FIBRE = ((0.55, 1.75e-3, 0.08e-3), (0.45, 1.6e-3, 0.6e-3))
#: The same for tissue with no direction.
_CELLS = ((0.7, 1.05e-3), (0.3, 0.35e-3))
#: In mm²/s. The first is that of free water at body temperature.
WATER_DIFFUSIVITY, _SCALP_DIFFUSIVITY = 3.0e-3, 1.2e-3
#: The b0 signal of white matter, in arbitrary units.
WHITE_MATTER_LEVEL = 1000.0


@dataclass(frozen=True, eq=False)
class Compartments:
    """A multi-compartment diffusion model, as each compartment's b0 signal in each voxel.

    ``fibres`` (X, Y, Z, 3) is that of three fibre populations, with unit ``directions``
    (X, Y, Z, 3, 3) in world RAS+. ``cells``, ``water`` and ``scalp`` (X, Y, Z) are isotropic.
    ``diffusivity_scale`` (X, Y, Z) multiplies the diffusivities of fibres and cells.
    """

    #: (X, Y, Z, POPULATIONS), largest first, and their unit axes in world RAS+ (..., 3).
    fibres: np.ndarray
    directions: np.ndarray
    cells: np.ndarray
    water: np.ndarray
    scalp: np.ndarray
    #: The factor on the diffusivities of fibres and cells.
    diffusivity_scale: np.ndarray

    def within(self, box: tuple) -> "Compartments":
        """The compartments cropped to a box, as ``image[box]`` of every image."""
        return Compartments(*(getattr(self, field.name)[box] for field in fields(Compartments)))

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The noise-free signal (X, Y, Z, N), for gradient directions in world RAS+."""
        tissue = self.cells > 0
        fibres = self.fibres[tissue]
        axes = self.directions[tissue].reshape(-1, 3)
        cells, diffusivity_scale = self.cells[tissue], self.diffusivity_scale[tissue]
        volumes = np.empty((len(gradients), *tissue.shape), np.float32)
        table = zip(gradients.bvals.tolist(), gradients.directions.astype(np.float32), strict=True)
        for volume, (b_value, direction) in zip(volumes, table, strict=True):
            volume[:] = self.water * np.exp(np.float32(-b_value * WATER_DIFFUSIVITY))
            volume += self.scalp * np.exp(np.float32(-b_value * _SCALP_DIFFUSIVITY))
            weighting = -b_value * diffusivity_scale
            along = (axes @ direction).reshape(fibres.shape) ** 2
            total = cells * sum(share * np.exp(weighting * rate) for share, rate in _CELLS)
            for share, axial, radial in _FIBRE:
                decay = np.exp(weighting[:, None] * (radial + (axial - radial) * along))
                total += share * np.einsum("vp,vp->v", fibres, decay)
            volume[tissue] += total
        return np.moveaxis(volumes, 0, 3)


@dataclass(frozen=True, eq=False)
class SyntheticBrain(Compartments):
    """A simulated head with a multi-compartment diffusion signal, and its ground truth.

    ``anatomy`` has its tissue fractions. ``bundles``, by name, and ``lesions`` are masks
    (X, Y, Z).
    """

    anatomy: Anatomy
    #: Where each named bundle runs, as a mask.
    bundles: dict[str, np.ndarray]
    lesions: np.ndarray

    @property
    def grid(self) -> Grid:
        """The grid of all the brain's images, along the axes of MNI space."""
        return self.anatomy.grid

    @property
    def mask(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain with its fluid."""
        return self.anatomy.mask

    @property
    def white_matter(self) -> np.ndarray:
        """A mask (X, Y, Z) of the voxels that are over 90% white matter."""
        return self.anatomy.white > 0.9

    def compartments(self) -> Compartments:
        """The compartments within the brain mask alone, scaled to a white-matter b0 of 1."""
        scale = self.mask / np.float32(WHITE_MATTER_LEVEL)
        images = scale * self.cells, scale * self.water, 0 * self.scalp, self.diffusivity_scale
        return Compartments(scale[..., None] * self.fibres, self.directions, *images)

    def scan(self, gradients: Gradients) -> Scan:
        """The noise-free scan on the brain's own grid."""
        return Scan(self.signal(gradients), self.grid.affine, gradients)


def synthetic_brain(
    seed: int = 0,
    voxel_size: float = 2.0,
    lesions: int = 0,
    fluid: float | None = None,
    grey: float | None = None,
    lesion_radii: tuple[float, float] = (6.0, 11.0),
) -> SyntheticBrain:
    """A random adult head with a known diffusion signal, in voxels of ``voxel_size`` mm.

    One seed gives one head near MNI space, whatever the number of ``lesions``. These are by turns
    infarcts and patches of oedema, with radii in the range ``lesion_radii`` in mm. ``fluid`` and
    ``grey`` are b0 signals over that of white matter: by default 2.5 to 4 and 1.2 to 1.5, as with
    a long TR.
    """
    anatomy_rng, fibre_rng, contrast, lesion_rng = np.random.default_rng(seed).spawn(4)
    anatomy = random_anatomy(voxel_size, anatomy_rng)
    grid = anatomy.grid
    pathways = list(random_pathways(anatomy, fibre_rng))
    shares, directions = _fibre_shares(anatomy, pathways, fibre_rng)

    texture = smooth_fields(grid, 3, 3.0, contrast)
    white = anatomy.white * WHITE_MATTER_LEVEL * np.exp(0.03 * texture[..., 0])
    grey_level = contrast.uniform(1.2, 1.5) if grey is None else grey
    cortex = anatomy.grey * WHITE_MATTER_LEVEL * grey_level * np.exp(0.03 * texture[..., 0])
    fibres = (
        shares * (white * np.exp(0.08 * texture[..., 1]).clip(max=1) + 0.25 * cortex)[..., None]
    )
    diffusivity_scale = contrast.uniform(0.92, 1.05) * np.exp(0.03 * texture[..., 2])
    scalp = (
        anatomy.scalp
        * WHITE_MATTER_LEVEL
        * contrast.uniform(0.4, 0.9)
        * np.exp(0.15 * texture[..., 1])
    )
    fluid_level = WHITE_MATTER_LEVEL * (contrast.uniform(2.5, 4.0) if fluid is None else fluid)
    water = (anatomy.fluid + anatomy.eyes) * fluid_level

    tissue = white + cortex
    diseased = np.zeros(grid.shape, bool)
    for index in range(lesions):
        extent = _lesion(anatomy, lesion_radii, lesion_rng)
        diseased |= (extent > 0.5) & anatomy.mask
        fibres *= 1 - 0.7 * extent[..., None]
        if index % 2:
            water += 0.5 * extent * tissue
        else:
            diffusivity_scale *= 1 - 0.4 * extent

    bundles = {pathway.name: np.zeros(grid.shape, bool) for pathway in pathways}
    for pathway in pathways:
        bundles[pathway.name].flat[pathway.voxels] = pathway.density > 0.5
        bundles[pathway.name] &= anatomy.white > 0.3
    images = fibres, directions, tissue - fibres.sum(axis=-1), water, scalp, diffusivity_scale
    parts = Compartments(*(image.astype(np.float32) for image in images))
    return SyntheticBrain(**vars(parts), anatomy=anatomy, bundles=bundles, lesions=diseased)


def varied_brain(seed: int) -> SyntheticBrain:
    """A random synthetic brain for training, with up to two lesions and voxels of 2 to 3.5 mm."""
    rng = np.random.default_rng(seed)
    return synthetic_brain(seed, rng.uniform(2, 3.5), lesions=int(rng.integers(3)))


def _fibre_shares(
    anatomy: Anatomy, pathways: list[Pathway], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The fractions (X, Y, Z, 3) of each voxel's white matter in its three fibre populations.

    The largest is first. The second result is their unit axes (X, Y, Z, 3, 3) in world RAS+.
    """
    grid = anatomy.grid
    tissue = anatomy.white + anatomy.grey > 0
    weights = np.zeros((tissue.size, POPULATIONS), np.float32)
    directions = np.zeros((*weights.shape, 3), np.float32)

    # Beside the bundles, fibres run out of the deep white matter and along each gyrus.
    core = ndimage.gaussian_filter(anatomy.white, 5 / grid.voxel_size)
    outward = normalised(np.stack(np.gradient(core), axis=-1)[tissue])
    outward += 0.3 * smooth_fields(grid, 3, 4.0, rng)[tissue]
    weights[tissue.ravel(), 0], directions[tissue.ravel(), 0] = 0.2, normalised(outward)
    for pathway in pathways:
        weakest = weights[pathway.voxels].argmin(axis=1)
        wins = pathway.density > weights[pathway.voxels, weakest]
        slots = pathway.voxels[wins], weakest[wins]
        weights[slots], directions[slots] = pathway.density[wins], pathway.directions[wins]

    weights, directions = weights[tissue.ravel()], directions[tissue.ravel()]
    order = np.argsort(-weights, axis=1)
    shares = np.take_along_axis(weights, order, 1) ** 1.5
    shares /= shares.sum(axis=1, keepdims=True) + 0.08
    directions = np.take_along_axis(directions, order[..., None], 1)
    return unmask(shares, tissue), unmask(directions, tissue)


def _lesion(anatomy: Anatomy, radii: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """The fraction (X, Y, Z) of each voxel within a random, ragged ball in deep white matter.

    Its radius is drawn from the range ``radii``, in mm.
    """
    grid = anatomy.grid
    deep = ndimage.gaussian_filter(anatomy.white, 4 / grid.voxel_size) > 0.9
    distance = np.linalg.norm(
        grid.points() - grid.to_world(rng.choice(np.argwhere(deep))), axis=-1
    )
    radius = rng.uniform(*radii) * np.exp(0.15 * smooth_fields(grid, 1, 4.0, rng)[..., 0])
    return (0.5 + (radius - distance) / grid.voxel_size[0]).clip(0, 1)
