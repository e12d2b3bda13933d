"""Finding restricted diffusion, as in an acute infarct.

A fixed threshold takes the magnet's shading, white matter across the gradient, fat and noise for
lesions. So each voxel's decay is held against what is expected there: a smooth level, and the
atlas's tissue and fibres. A lesion is a patch well below that, which is bright in the trace image
and which the other hemisphere lacks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..dwi.fluid import Fluid
from ..dwi.grids import Grid, bounding_box, unmask
from ..dwi.sampling import regrid, regrid_mask, sample
from ..dwi.scan import Scan
from ..numerics.cosines import Cosines
from ..numerics.robust import SD_PER_MAD
from ..registration.atlas import WHITE, Atlas
from ..registration.transform import TemplateTransform

# These values were chosen on two other heads, and then on those of benchmarks/lesions.py.
#: In mm: the finest voxels, and the rim that may hold the scalp's fat or the skull's noise.
_FINEST, _RIM = 2.0, 4.0
#: In mm: how far wet tissue reaches from thick fluid.
_WALL = 10.0
#: By the σ in mm of each blur, in turn: the share of its decay that a core must have lost, how
#: many times the scatter that must be, and the lesion's least mm³.
_BLURS = {
    3.0: (0.215, 4.6, 300),
    4.5: (0.2, 3.6, 7000),
    2.0: (0.26, 4.6, 140),
    1.0: (0.34, 4.6, 35),
}
#: A later blur's outline replaces an earlier one if it is this many times as large. A finer one's
#: does if it holds this share of the loss, at this many times the scatter.
_LARGER, _SHARPER, _CLEAN = 2, 0.6, 5.5
#: The shading's σ in mm and its cosines, and how many mm³ count as one measurement of it.
_WIDTH, _COSINES, _PATCH = 36.0, 6, 400.0
#: Decay counts as lost up to this multiple of the trace's gain.
_BY_TRACE = 1.5
#: A patch of up to these mm³ is small. The mirror image of a small one, and of a larger one, may
#: have lost these shares as much.
_SMALL, _MIRRORED = 8000, (0.22, 0.45)
#: The temporal lobe's base, in MNI mm on the right. Small patches there are mostly artefacts.
_BASE = np.array([(20, -45, -60), (80, 30, -26)])
#: In mm: a lesion's least mean depth.
_LEAST_DEPTH = 7.5
#: Signal that distortion has piled up lies within these mm of the surface, and its b0 is brighter
#: by this log.
_PILE_DEPTH, _PILED = 11.0, 0.15
#: So many cores are looked at.
_MOST = 60
#: For each round of a fit, the scatters below and above it from which a voxel is left out.
_LEANING, _EVEN = ((1.5, 8.0),) * 7, ((2.5, 2.5),) * 3


@dataclass(frozen=True, eq=False)
class _Brain:
    """A brain to search for restricted diffusion: its b0 and trace ``signals`` (2, X, Y, Z).

    The trace is one shell's mean image. ``tissue`` (X, Y, Z) masks the voxels to judge, on
    ``grid``.
    """

    signals: np.ndarray
    tissue: np.ndarray
    grid: Grid

    def blurred(self, images: np.ndarray, sigma: float) -> np.ndarray:
        """Images (C, X, Y, Z) blurred over the tissue alone, by a Gaussian of ``sigma`` mm."""
        stack = np.concatenate([images * self.tissue, self.tissue[None]], dtype=np.float32)
        sums = ndimage.gaussian_filter(stack, sigma / self.grid.voxel_size, axes=(1, 2, 3))
        return sums[:-1] / sums[-1].clip(1e-6)

    def logs(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """The images log(b0 / trace), which is b·ADC, and log(trace), each (X, Y, Z).

        The signals are first blurred within the tissue, by a Gaussian of ``sigma`` mm.
        """
        b0, trace = np.log(self.blurred(self.signals, sigma).clip(1e-3))
        return b0 - trace, trace

    def expected(self, image: np.ndarray, known: np.ndarray, features: np.ndarray) -> np.ndarray:
        """An image's fit (X, Y, Z) by regressors ``features`` (F, X, Y, Z) and a smooth field.

        Only the voxels of the mask ``known`` are fitted. The field's prior is that of a bias
        field, so it bridges a lesion that is left out.
        """
        cosines = Cosines.on(known.shape, _COSINES, 0.15)
        spectrum = np.exp(-(_WIDTH**2) * cosines.squared_wavenumbers(self.grid.voxel_size))
        prior = spectrum / spectrum.sum() / cosines.mean_squares + 1e-9
        weights = known * self.grid.voxel_volume / _PATCH
        crossed = cosines.project(np.moveaxis(features * weights, 0, -1))
        inner = features[:, known] * weights[known] @ features[:, known].T
        normal = np.block(
            [
                [cosines.gram(weights) + np.diag(1 / prior), crossed],
                [crossed.T, inner + 1e-3 * np.eye(len(inner))],
            ]
        )
        right = np.r_[
            cosines.project(weights * image), features[:, known] @ (weights * image)[known]
        ]
        field, slopes = np.split(np.linalg.solve(normal, right), [len(prior)])
        return cosines.field(field) + np.tensordot(slopes, features, 1)


@dataclass(frozen=True, eq=False)
class _Search:
    """The search of a ``brain`` for patches of restricted diffusion.

    ``features`` (F, X, Y, Z) are regressors that predict its healthy b·ADC and log trace.
    ``depth`` (X, Y, Z) is the distance in mm from its surface.
    """

    brain: _Brain
    features: np.ndarray
    depth: np.ndarray
    template: TemplateTransform | None

    def sound(self, start: np.ndarray, rounds: Sequence[tuple[float, float]]) -> np.ndarray:
        """The mask (X, Y, Z) of the voxels of ``start`` whose b·ADC is no outlier from its fit.

        The fit is repeated without the outliers. Each of the ``rounds`` gives the limits below and
        above the fit, in robust standard deviations.
        """
        brain = self.brain
        known = start
        decay = brain.logs(next(iter(_BLURS)))[0]
        for below, above in rounds:
            excess = decay - brain.expected(decay, known, self.features)
            scatter = max(
                SD_PER_MAD * np.median(np.abs(excess[known])), 0.05 * np.median(decay[known])
            )
            odd = brain.tissue & ((excess < -below * scatter) | (excess > above * scatter))
            odd = ndimage.binary_dilation(ndimage.binary_opening(odd), iterations=2)
            known = start & ~odd if np.mean(odd[start]) < 0.7 else known
        return known

    def lesions(self, known: np.ndarray, blurs: Sequence[float]) -> np.ndarray:
        """The mask (X, Y, Z) of patches with a lower ADC and a brighter trace than expected.

        What is expected is fitted to the mask ``known`` of healthy tissue. The search runs once
        for each Gaussian σ in mm of ``blurs``, and the results are merged.
        """
        brain = self.brain
        found = np.zeros_like(known)
        for sigma in blurs:
            decay, trace = brain.logs(sigma)
            lost, bright = (
                sign * (each - brain.expected(each, known, self.features))
                for sign, each in ((-1, decay), (1, trace))
            )
            typical = max(np.median(decay[known]), 0.05)
            scatter = SD_PER_MAD * np.median(np.abs(lost[known])) / typical
            # Decay that is lost by a dark b0 alone is iron, bone or noise.
            loss = np.minimum(lost, _BY_TRACE * bright) / typical
            new = np.zeros_like(known)
            for patch in _patches(loss, scatter, brain, sigma):
                depth = self.depth[patch]
                b0 = np.mean((bright - lost)[patch])
                shallow = depth.mean() < (_PILE_DEPTH if b0 > _PILED else _LEAST_DEPTH)
                if not (shallow or self._is_usual(patch, loss)):
                    new |= patch
            found = _merged(found, new, loss / max(scatter, 1e-3), sigma)
        return found

    def _is_usual(self, patch: np.ndarray, loss: np.ndarray) -> bool:
        """Whether a candidate lesion, the mask ``patch`` (X, Y, Z), is normal or an artefact.

        It is if its mirror image has a like ``loss`` (X, Y, Z), the share by which b·ADC is below
        its expected value, or if it is small and at the temporal lobe's base.
        """
        if not (template := self.template):
            return False
        grid, tissue = self.brain.grid, self.brain.tissue
        points = template.to_template(grid.to_world(np.argwhere(patch))) * [-1, 1, 1]
        small = len(points) * grid.voxel_volume < _SMALL
        middle = points.mean(axis=0)
        middle[0] = abs(middle[0])
        if small and np.all((middle > _BASE[0]) & (middle < _BASE[1])):
            return True
        images = np.stack([loss * tissue, tissue], axis=-1)
        total, seen = sample(images, grid, template.to_scan(points)).sum(axis=0)
        return bool(total > _MIRRORED[not small] * max(seen, 1) * loss[patch].mean())


def find_restriction(
    scan: Scan, mask: np.ndarray, atlas: Atlas, template: TemplateTransform | None
) -> np.ndarray:
    """The mask (X, Y, Z) of restricted diffusion in a scan, from the shell nearest b=1000 s/mm².

    The scan needs no bias correction. Without a ``template``, neither the atlas nor the other
    hemisphere is consulted.
    """
    own = scan.grid
    box = bounding_box(mask, 2)
    grid = own.cropped(box).near_size(np.maximum(own.voxel_size, _FINEST))
    volumes = scan.gradients.shells[min(scan.gradients.shells, key=lambda b: abs(b - 1000))]
    images = scan.mean_b0, scan.data[..., volumes].mean(axis=-1), Fluid.of(scan, mask).taint
    b0, trace, fluid = (regrid(each, own, grid, 1) for each in images)
    inside = regrid_mask(mask, own, grid)
    solid = inside & (fluid < 0.3)
    depth = ndimage.distance_transform_edt(inside, grid.voxel_size)
    tissue = solid & (depth > _RIM)
    if not tissue.any():
        return np.zeros_like(mask)
    brain = _Brain(np.stack([b0, trace]) / b0[tissue].mean(), tissue, grid)
    # White matter is often wet beside thick fluid, which must not raise what is expected.
    pools = ndimage.binary_erosion(inside & (fluid > 0.7))
    dry = tissue & (
        (ndimage.distance_transform_edt(~pools, grid.voxel_size) > _WALL) | ~pools.any()
    )
    features = np.ones((1, *grid.shape))
    if template:
        priors = _priors(
            grid.points()[inside], scan.gradients.directions[volumes], atlas, template
        )
        features = np.concatenate([features, np.moveaxis(unmask(priors, inside), -1, 0)])
    # A fit bends toward a large lesion, unless it leans to the wet side. That leaning would pass
    # for small lesions, so a second, even fit leaves out what the first has found.
    dry = dry if dry.any() else tissue
    search = _Search(brain, features, depth, template)
    large = search.lesions(search.sound(dry, _LEANING), list(_BLURS)[:2])
    rest = dry & ~ndimage.binary_dilation(large, iterations=2)
    found = search.lesions(search.sound(rest if rest.any() else dry, _EVEN), list(_BLURS))
    if not found.any():
        return np.zeros_like(mask)
    # The rim and stray voxels go with the nearest tissue that was judged.
    distance, nearest = ndimage.distance_transform_edt(
        ~tissue, grid.voxel_size, return_indices=True
    )
    found = found[tuple(nearest)] & solid & (distance <= _RIM + 1)
    return mask & (sample(found, grid, own.points()) >= 0.5)


def _priors(
    points: np.ndarray, directions: np.ndarray, atlas: Atlas, template: TemplateTransform
) -> np.ndarray:
    """The atlas's white-matter probability, FA and anisotropy along the gradients, as (V, 3).

    They are sampled at a scan's ``points`` (V, 3) in world RAS+ mm. The last is averaged over the
    unit gradient ``directions`` (N, 3), in world RAS+, and is 0 if those are evenly spread.
    """
    turned = directions @ template.rotations(points.mean(axis=0)).T
    along = np.mean((atlas.direction @ turned.T) ** 2, axis=-1) - np.mean(turned**2)
    maps = np.stack([atlas.tissues[..., WHITE], atlas.fa, atlas.anisotropy * along], axis=-1)
    return sample(maps, atlas.grid, template.to_template(points))


def _patches(
    loss: np.ndarray, scatter: float, brain: _Brain, sigma: float
) -> Iterator[np.ndarray]:
    """Yield candidate lesions, as masks (X, Y, Z) grown around each cluster of high ``loss``.

    ``loss`` (X, Y, Z) is the share by which b·ADC is below its expected value, under a blur of
    ``sigma`` mm. ``scatter`` is the robust SD of that share in healthy tissue.
    """
    size = brain.grid.voxel_volume
    least, significant, smallest = _BLURS[sigma]
    cores = ndimage.label(brain.tissue & (loss > max(least, significant * scatter)))[0]
    sizes = size * np.bincount(cores.ravel())[1:]
    done = np.zeros_like(brain.tissue)
    for label in 1 + np.argsort(-sizes)[: min(np.sum(sizes >= smallest / 4), _MOST)]:
        if done[cores == label].all():
            continue
        # A blurred edge lies at half of the depth.
        edge = max(np.percentile(loss[cores == label], 75) / 2, 2 * scatter)
        patch = ndimage.binary_propagation(cores == label, mask=brain.tissue & (loss > edge))
        done |= patch
        if patch.sum() * size >= smallest:
            yield patch


def _merged(found: np.ndarray, new: np.ndarray, scores: np.ndarray, sigma: float) -> np.ndarray:
    """The lesion mask (X, Y, Z) that merges those ``found`` with ``new`` ones of another blur.

    A new outline wins if it is much larger, or sharper. ``scores`` (X, Y, Z) is how far b·ADC lies
    below its expected value under the new blur of ``sigma`` mm, in robust standard deviations.
    """
    labels, count = ndimage.label(found | new)
    before, after, earlier, shared = (
        np.bincount(labels[part], weights[part], count + 1)
        for weights in (np.ones(labels.shape), scores.clip(0))
        for part in (found, new)
    )
    finer = sigma < next(iter(_BLURS))
    sharper = finer & (shared >= _SHARPER * earlier) & (shared >= _CLEAN * after)
    return np.where((sharper | (after > _LARGER * before))[labels], new, found)
