"""Harmonising the signal by its rotation-invariant harmonic features (Mirzaalian 2016).

The feature of degree l is R = Σₘ c²ₗₘ, for the harmonics c of a shell's attenuation. In each voxel
of the template, log R is regressed on the site and the covariates. A scan's cₗₘ are multiplied by
√(R of the target / R of its site), which is one number for all m, so fibres keep their direction.

Each tissue has its own scales, since a place in the template holds
one tissue in one person and another in the next.
"""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, stats

from ..bias.tissues import segment
from ..dwi import harmonics
from ..dwi.fluid import fluid_share
from ..dwi.grids import Grid, bounding_box, unmask
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..errors import InputError, ProcessingError, warn
from ..io.array_files import read_arrays, write_arrays
from ..registration.atlas import WHITE
from ..registration.contrast import at_atlas_resolution
from ..registration.transform import TemplateTransform, tissue_probabilities
from ..statistics.design_matrices import indicators
from .design import Design
from .protocols import CommonProtocol

#: Version 1 has one set of scales for all tissues, and version 2 finds fluid by its ADC.
FORMAT = "ulfdmri rish 3"
#: Four steps from grey matter to white, and fluid.
TISSUES = 5
#: MNI space at 4 mm, with a margin.
TEMPLATE = Grid(
    (45, 55, 46), np.array([[4.0, 0, 0, -88], [0, 4, 0, -126], [0, 0, 4, -82], [0, 0, 0, 1]])
)
#: The standard deviation in mm of the features' smoothing. A scanner's effect is smooth, and finer
#: differences between a few people are anatomy. Chosen on simulated brains: see
#: docs/methods/evaluation.md.
SMOOTHING = 4.0
#: No harmonic is scaled by more than this factor, either way. Chosen by hand.
MAX_SCALE = 3.0
#: If a larger share of the scales is clipped, there is a warning. Chosen by hand.
_MAX_CLIPPED = 0.01
#: A template voxel is brain where the smoothed mask is above this. Chosen by hand.
_MIN_BRAIN_SHARE = 0.4
#: The ranks, among the voxels, of the four steps of whiteness; the mm over which anisotropy is
#: smoothed for that; and the multiples of the median ADC between which version 2 saw fluid.
#: Ranks and ratios are the same at every site. They were chosen on benchmarks/harmonise_rish.py.
_STEPS, _TISSUE_SMOOTHING, _FLUID_ADC = (0.3, 0.55, 0.75, 0.92), 2.0, (1.4, 2.0)
#: Where a tissue is absent, its features are those of this much of the voxel's others.
_OTHER_TISSUES = 0.01


def rish_features(
    scan: Scan, mask: np.ndarray, transform: TemplateTransform, common: CommonProtocol
) -> np.ndarray:
    """A scan's log RISH features (X, Y, Z, features) on a 4 mm MNI grid, NaN outside the brain.

    A feature is the sum of the squared spherical harmonics of one degree of a shell's S/S0,
    smoothed within one tissue. They are ordered by tissue, shell and degree.
    """
    mask = mask & (scan.mean_b0 > 0)
    degrees = harmonics.degrees(common.order)
    by_degree = degrees[:, None] == np.unique(degrees)
    features = np.hstack([each**2 @ by_degree for *_, each in _shells(scan, mask, common)])
    shares = _tissue_shares(scan, mask, transform, common) + _OTHER_TISSUES
    # Amplitudes are averaged, since in a mean of powers a few white voxels would rule.
    products = (shares[:, :, None] * np.sqrt(features[:, None])).reshape(len(shares), -1)
    sums = np.hstack([shares, products]).astype(np.float32)
    box = bounding_box(mask, 1)
    images = ndimage.gaussian_filter(
        unmask(sums, mask)[box], [*SMOOTHING / scan.grid.voxel_size, 0], mode="constant"
    )
    warped = sample(images, scan.grid.cropped(box), transform.to_scan(TEMPLATE.points()))
    weights, totals = np.split(warped.clip(1e-24), [TISSUES], axis=-1)
    means = totals / np.repeat(weights, common.features, axis=-1)
    return np.where(
        weights.sum(axis=-1, keepdims=True) > _MIN_BRAIN_SHARE, 2 * np.log(means), np.nan
    )


def _tissue_shares(
    scan: Scan,
    mask: np.ndarray,
    transform: TemplateTransform,
    common: CommonProtocol,
    own_fluid: bool = True,
) -> np.ndarray:
    """The shares (V, 5) of a mask's voxels in four classes from grey to white matter, and fluid.

    The classes go by the voxels' ranks in anisotropy and in a segmentation of the b0 and the ADC.
    Fluid is found by `fluid_share` if ``own_fluid``, and otherwise by its ADC alone.
    """
    *_, attenuation, coefficients = next(_shells(scan, mask, common))
    if own_fluid:
        fluid = fluid_share(scan, mask)[mask]
    else:
        adc = -np.log(attenuation.mean(axis=1).clip(1e-3))
        fluid = np.interp(adc / np.median(adc), _FLUID_ADC, [0, 1])
    # Fibres keep their direction from voxel to voxel, and noise does not.
    widths = [*_TISSUE_SMOOTHING / scan.grid.voxel_size, 0]
    smooth = ndimage.gaussian_filter(unmask(coefficients[:, 1:6], mask), widths)[mask]
    coarse, inside = at_atlas_resolution(scan, mask)
    classes = segment(coarse, inside, tissue_probabilities(transform, coarse.grid)[inside]).classes
    white = sample(unmask(classes[:, WHITE], inside), coarse.grid, scan.grid.points()[mask])
    whiteness = stats.rankdata(stats.rankdata(np.linalg.norm(smooth, axis=1)) / len(white) + white)
    steps = (np.interp(whiteness / len(white), _STEPS, row) for row in np.eye(len(_STEPS)))
    return np.column_stack([*(step * (1 - fluid) for step in steps), fluid])


def fit_scales(
    features: Iterable[np.ndarray],
    sites: np.ndarray,
    covariates: np.ndarray,
    weights: np.ndarray,
    reference: int | None = None,
) -> np.ndarray:
    """The factors (S, X, Y, Z, features) on each site's harmonics that match it to the target.

    ``features`` yields each of N scans' log RISH features (X, Y, Z, features) on the 4 mm MNI
    grid. ``sites`` (N,) are indices, and ``covariates`` is (N, K). A person's ``weights`` (N,) sum
    to 1. A voxel needs half of every site's people, and otherwise takes the scales of the nearest
    that has them.

    The target is the ``reference`` site, or else the mean over all people.
    """
    standardised = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    design = np.hstack([indicators(sites), standardised])
    people = np.bincount(sites, weights)
    normal, right = np.zeros((*TEMPLATE.shape, design.shape[1], design.shape[1])), np.zeros(1)
    for image, row, weight in zip(features, design, weights, strict=True):
        normal[np.isfinite(image[..., 0])] += weight * np.outer(row, row)
        right = right + weight * row[:, None] * np.nan_to_num(image)[..., None, :]
    known = np.all(np.einsum("...ii->...i", normal)[..., : len(people)] > people / 2, axis=-1)
    known[known] = np.linalg.matrix_rank(normal[known], hermitian=True) == design.shape[1]
    if not known.any():
        raise ProcessingError("The sites share no part of the brain. Check their registrations.")
    levels = np.linalg.solve(normal[known], right[known])[:, : len(people)]
    target = np.average(levels, 1, people) if reference is None else levels[:, reference]
    scales = np.exp((target[:, None] - levels) / 2)
    if (limited := np.mean(np.abs(np.log(scales)) > np.log(MAX_SCALE))) > _MAX_CLIPPED:
        warn(
            f"{limited:.0%} of the RISH scales were held to a factor of {MAX_SCALE:g}. The sites "
            "differ too much to be matched in full."
        )
    scales = unmask(scales.clip(1 / MAX_SCALE, MAX_SCALE).astype(np.float32), known)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.moveaxis(scales[tuple(nearest)], 3, 0)


def apply_scales(
    scan: Scan,
    mask: np.ndarray,
    transform: TemplateTransform,
    common: CommonProtocol,
    scales: np.ndarray,
    own_fluid: bool = True,
) -> Scan:
    """The scan with each shell's harmonics multiplied by its site's RISH scales, within a mask.

    ``scales`` (X, Y, Z, features) is on the 4 mm MNI grid. The b0 volumes, the gradient table, and
    what the harmonics do not fit all stay as they were. Fluid is found by `fluid_share` if
    ``own_fluid``, and otherwise by its ADC alone, as older models need.
    """
    mask = mask & (scan.mean_b0 > 0)
    change = sample(scales - 1, TEMPLATE, transform.to_template(scan.grid.points()[mask]))
    if change.shape[1] > common.features:
        by_tissue = change.reshape(len(change), TISSUES, -1)
        change = np.einsum(
            "vt,vtf->vf", _tissue_shares(scan, mask, transform, common, own_fluid), by_tissue
        )
    by_shell = np.split(change, len(common.shells), axis=1)
    signal, s0 = scan.data[mask], scan.mean_b0[mask][:, None]
    shells = zip(_shells(scan, mask, common), by_shell, strict=True)
    for (volumes, power, attenuation, coefficients), own in shells:
        basis = harmonics.basis(scan.gradients.directions[volumes], common.order)
        added = (coefficients * own[:, harmonics.degrees(common.order) // 2]) @ basis.T
        before, after = (
            values.clip(0) ** (1 / power) for values in (attenuation, attenuation + added)
        )
        signal[:, volumes] = (signal[:, volumes] + s0 * (after - before)).clip(0)
    data = scan.data.copy()
    data[mask] = signal
    return scan.with_data(data)


def _shells(
    scan: Scan, mask: np.ndarray, common: CommonProtocol
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each shell's volume indices (N,), exponents (N,), S/S0 (V, N) and harmonics (V, C).

    V counts the mask's voxels. An exponent is the common b-value over the volume's own, and S/S0
    is raised to it (Cetin Karayumak 2019). Its harmonics are in MRtrix3's basis and world RAS+.
    """
    signal, s0 = scan.data[mask], scan.mean_b0[mask][:, None]
    for volumes, b_value in zip(scan.gradients.shells.values(), common.shells, strict=True):
        power = b_value / scan.gradients.bvals[volumes]
        attenuation = (signal[:, volumes] / s0).clip(0, 1) ** power
        fit = harmonics.fitting_matrix(scan.gradients.directions[volumes], common.order)
        yield volumes, power, attenuation, attenuation @ fit.T


@dataclass(frozen=True, eq=False)
class RishModel:
    """A fitted model that harmonises sites by rotation-invariant spherical harmonics (RISH).

    It holds the study's design and, for each named grid, its scans' common protocol and each
    site's factors (S, X, Y, Z, features) on the harmonics, in MNI space at 4 mm.
    """

    design: Design
    protocols: dict[str, CommonProtocol]
    scales: dict[str, np.ndarray]
    #: Whether fluid is classed by `fluid_share`, as it is from version 3 on.
    own_fluid: bool = True

    def save(self, path: Path) -> None:
        """Write the RISH model's scales, design and protocols as a safetensors file."""
        protocols = {name: asdict(common) for name, common in self.protocols.items()}
        write_arrays(
            path,
            FORMAT,
            self.scales,
            design=asdict(self.design),
            protocols=protocols,
            own_fluid=self.own_fluid,
        )

    @classmethod
    def load(cls, path: Path) -> "RishModel":
        """Read a RISH model that `save` wrote. Raises `InputError` for any other file."""
        remedy = "Give a model that this version of ulfdmri saved with --harmonise rish"
        arrays, details = read_arrays(path, FORMAT, remedy)
        try:
            design = Design.from_json(details["design"])
            protocols = {
                name: CommonProtocol(**saved) for name, saved in details["protocols"].items()
            }
            scales = {
                name: arrays[name].reshape(len(design.sites), *TEMPLATE.shape, -1)
                for name in protocols
            }
            for name, common in protocols.items():
                if scales[name].shape[-1] not in (common.features, TISSUES * common.features):
                    raise ValueError("the scales are not those of the protocol")
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(path, "it is damaged", remedy) from None
        return cls(design, protocols, scales, bool(details.get("own_fluid")))
