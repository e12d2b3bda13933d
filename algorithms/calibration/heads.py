"""What one head shows of its scanner's shading: the signal that its anatomy does not explain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..bias.local_priors import LocalPriors
from ..dwi.fluid import Fluid
from ..dwi.grids import Grid, unmask
from ..dwi.sampling import interpolation_matrix, sample
from ..dwi.scan import Scan
from ..errors import ProcessingError
from ..numerics.robust import SD_PER_MAD
from ..preprocess.mask import brain_mask
from ..preprocess.motion.correction import affine
from ..regions.restriction import find_restriction
from ..registration.atlas import FLUID, GREY, Atlas
from ..registration.contrast import apparent_diffusivity, at_atlas_resolution
from ..registration.registration import register_template

# These values were chosen by hand, and checked on benchmarks/self_calibration.py.
#: In mm: the brain's rim, which may hold the scalp's fat, and how far a lesion's blur reaches.
_RIM, _LESION_MARGIN = 5.0, 7.0
#: Anatomy is fitted to the detail between Gaussians of these σ in mm, which no shading can mimic.
_DETAIL = (3.0, 14.0)
#: The σ in mm of the diffusivity's pattern, and the heads by which it is shrunk toward none.
_PATTERN_BLUR, _PATTERN_SHRINKAGE = 8.0, 1.0
#: A lesion is clear if it has less than this share of the diffusivity around it.
_CLEAR = 0.75
#: A head must show this many ml of sound tissue.
_LEAST_TISSUE = 100


@dataclass(frozen=True, eq=False)
class HeadReading:
    """The log signal that one head's anatomy does not explain, at V voxels of tissue.

    ``excess`` (V, K) holds it for the K weighted volumes. The voxels lie at ``points`` (V, 3) in
    the magnet's frame and at ``places`` (V, 3) in the template's, both in RAS+ mm, and hold
    ``volumes`` (V,) mm³ of tissue. ``attenuation`` (K,) is the tissue's median −log(S/S0) in each
    volume's shell. ``lesion`` (L, 3) are the template coordinates of any clear infarct's voxels.
    """

    points: np.ndarray
    places: np.ndarray
    volumes: np.ndarray
    excess: np.ndarray
    attenuation: np.ndarray
    lesion: np.ndarray

    @classmethod
    def of(cls, scan: Scan, mask: np.ndarray, atlas: Atlas) -> "HeadReading":
        """Measure the part of a scan's log(S/S0) that the atlas's anatomy does not explain.

        The scan must be realigned but not bias-corrected, and ``mask`` (X, Y, Z) is its brain.
        Each shell's median is subtracted. Raises `ProcessingError` if the scan cannot be
        registered, or shows too little tissue.
        """
        template = register_template(scan, mask, atlas)
        scan, mask = at_atlas_resolution(scan, mask)
        grid = scan.grid
        table = scan.gradients[~scan.gradients.is_b0]
        lesion = find_restriction(scan, mask, atlas, template)
        fluid = _blurred(Fluid.of(scan, mask).taint, grid, _DETAIL[0])
        inside = ndimage.distance_transform_edt(mask, grid.voxel_size) > _RIM
        if lesion.any():
            inside &= ndimage.distance_transform_edt(~lesion, grid.voxel_size) > _LESION_MARGIN
        weights = (1 - fluid[inside]) ** 8
        if weights.sum() * grid.voxel_volume < 1000 * _LEAST_TISSUE:
            raise ProcessingError("It shows too little sound tissue.")

        points = grid.points()[inside]
        places = template.to_template(points)
        priors = LocalPriors.at(points, atlas, template)
        logs = np.log(scan.data[inside].clip(1e-3 * scan.mean_b0[inside].mean()))
        b0 = scan.gradients.is_b0
        decay = logs[:, b0].mean(axis=1, keepdims=True) - logs[:, ~b0]
        anisotropy = priors.mean_anisotropy(priors.tissues, table.directions)
        tissues = [*priors.tissues[:, [GREY, FLUID]].T, fluid[inside]]
        detail = _Detail(inside, weights, grid)

        excess = np.empty_like(decay)
        attenuation = np.empty(len(table), np.float32)
        for shell in table.shells.values():
            mean = decay[:, shell].mean(axis=1, keepdims=True)
            fibres = anisotropy[:, shell].mean(axis=1, keepdims=True)
            # Only a shell of too few directions sees the fibres in its mean.
            seen = [fibres] if np.abs(fibres).max() > 0.2 else []
            shared = detail.unexplained(mean, [*(each[:, None] for each in tissues), *seen])
            own = detail.unexplained(decay[:, shell] - mean, [anisotropy[:, shell] - fibres])
            excess[:, shell] = np.median(shared) - shared - own
            attenuation[shell] = np.median(mean[weights >= np.median(weights)])
        if attenuation.min() <= 0:
            raise ProcessingError("Its weighted volumes are no darker than its b0.")
        clear = grid.points()[_clear_pieces(lesion, scan, inside)]
        found = template.to_template(clear) if len(clear) else clear
        return cls(points, places, weights * grid.voxel_volume, excess, attenuation, found)

    @classmethod
    def of_raw(cls, scan: Scan, atlas: Atlas) -> "HeadReading":
        """Mask and realign a raw scan, and measure the log(S/S0) that anatomy does not explain."""
        scan, mask = at_atlas_resolution(scan, brain_mask(scan))
        scan = affine(scan, mask).apply(scan)
        return cls.of(scan, mask, atlas)

    def averaged(self, shares: np.ndarray) -> "HeadReading":
        """This head's unexplained log signal and attenuation, with its K volumes averaged into M.

        ``shares`` (K, M) weights each weighted volume in each mean.
        """
        shares = (shares / shares.sum(axis=0)).astype(np.float32)
        return replace(self, excess=self.excess @ shares, attenuation=self.attenuation @ shares)

    def beyond_pattern(self, atlas: Atlas) -> np.ndarray:
        """The head's unexplained log signal (V, K), less the part due to normal regional MD.

        It is given at V voxels for K weighted volumes. The regional pattern of MD is the atlas's,
        and nothing is removed if the atlas has none.
        """
        if atlas.diffusivity is None:
            return self.excess
        return self.excess + np.outer(
            sample(atlas.diffusivity, atlas.grid, self.places), self.attenuation
        )


def diffusivity_pattern(heads: Sequence[Sequence[HeadReading]], atlas: Atlas) -> np.ndarray:
    """A smooth map (X, Y, Z) of MD's relative departure from that of its tissue class.

    It lies on the atlas's grid, and is left-right symmetric. ``heads`` has the unexplained log
    signal of each person's scans, from scanners without gain fields.
    """
    sums, count = np.zeros((2, *atlas.grid.shape))
    for scans in heads:
        for each in scans:
            share = -np.mean(each.excess / each.attenuation, axis=1).clip(-0.5, 0.5)
            columns = each.volumes[:, None] * np.column_stack([share, np.ones(len(share))])
            for side in (1, -1):
                spread = interpolation_matrix(each.places * [side, 1, 1], atlas.grid).T
                images = (spread @ columns).reshape(*atlas.grid.shape, 2) / atlas.grid.voxel_volume
                images = _blurred(images, atlas.grid, _PATTERN_BLUR) / (2 * len(scans))
                sums += images[..., 0]
                count += images[..., 1]
    return ((atlas.brain > 0) * sums / (count + _PATTERN_SHRINKAGE / 2)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class _Detail:
    """A spatial band-pass filter, which keeps anatomical detail and drops smooth gain fields.

    It acts on values at the V voxels of the mask ``inside`` (X, Y, Z), with ``weights`` (V,).
    """

    inside: np.ndarray
    weights: np.ndarray
    grid: Grid

    def of(self, values: np.ndarray) -> np.ndarray:
        """Voxel values (V, C), band-passed: their Gaussian mean at σ = 3 mm less that at 14."""
        columns = self.weights[:, None] * np.column_stack([values, np.ones(len(values))])
        image = unmask(columns.astype(np.float32), self.inside)
        fine, broad = (_blurred(image, self.grid, sigma)[self.inside] for sigma in _DETAIL)
        return fine[:, :-1] / fine[:, -1:].clip(1e-6) - broad[:, :-1] / broad[:, -1:].clip(1e-6)

    def unexplained(self, values: np.ndarray, features: Sequence[np.ndarray]) -> np.ndarray:
        """The residual (V, C) of values at V voxels after a robust regression on ``features``.

        Each feature is (V, C) and gets one slope. The slopes are fitted after a spatial band-pass,
        so that smooth fields stay in the residual.
        """
        target = self.of(values).ravel()
        design = np.column_stack([self.of(feature).ravel() for feature in features])
        weights = prior = np.repeat(self.weights, values.shape[1])
        for _ in range(3):
            weighted = design.T * weights
            slopes = np.linalg.lstsq(weighted @ design, weighted @ target)[0]
            misfit = target - design @ slopes
            weights = prior / (
                1 + (misfit / (3 * SD_PER_MAD * np.median(abs(misfit)) + 1e-9)) ** 2
            )
        return values - np.tensordot(slopes, features, 1)


def _clear_pieces(lesion: np.ndarray, scan: Scan, sound: np.ndarray) -> np.ndarray:
    """The mask (X, Y, Z) of a lesion's pieces whose ADC is far below nearby ``sound`` tissue's.

    Where dark shading falls on the basal ganglia, the search marks sound tissue too.
    """
    labels, count = ndimage.label(lesion)
    adc = apparent_diffusivity(scan, sound)
    clear = np.zeros_like(lesion)
    for piece in (labels == label for label in range(1, count + 1)):
        distance = ndimage.distance_transform_edt(~piece, scan.grid.voxel_size)
        around = sound & (distance < 2 * _LESION_MARGIN)
        if around.any() and np.median(adc[piece]) < _CLEAR * np.median(adc[around]):
            clear |= piece
    return clear


def _blurred(image: np.ndarray, grid: Grid, sigma: float) -> np.ndarray:
    widths = sigma / grid.voxel_size
    return ndimage.gaussian_filter(image, widths, mode="constant", truncate=3, axes=(0, 1, 2))
