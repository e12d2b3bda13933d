"""The rigid transform between two scans of one head, whatever their poses and contrasts."""

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from ..dwi.grids import nearest_rotation, transform_points
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..errors import ProcessingError, warn
from ..registration.contrast import ANISOTROPY, TISSUE, Contrast, at_atlas_resolution

#: Correlations of the band-passed images, below which there is a warning and a failure. Chosen by
#: hand: one head scores about 0.9, and two different heads about 0.6.
SAME_HEAD, WRONG_POSE = 0.7, 0.3
#: Each level's Gaussian blur in mm, and the most voxels that it compares. Chosen by hand.
_LEVELS = ((6.0, 2000), (2.0, 10_000))
#: The bias field, and all else broader than this many blurs, is filtered out. Chosen by hand.
_BACKGROUND_FACTOR = 4.0
#: In mm, a round figure. It puts rotations on the scale of translations for the optimiser.
_HEAD_RADIUS = 70.0
#: With fewer voxels in both masks, a pose scores 0. Chosen by hand.
_MIN_OVERLAP = 100


def align_rigidly(
    scan: Scan, mask: np.ndarray, reference: Scan, reference_mask: np.ndarray
) -> tuple[np.ndarray, float]:
    """The rigid (4, 4) transform from the scan's world to the reference's, and their correlation.

    Worlds are RAS+ in mm, and each mask (X, Y, Z) is on its own scan's grid. Diffusivity and FA
    are compared, since the b0's contrast depends on the field strength. Raises `ProcessingError`
    for a correlation below `WRONG_POSE`.
    """
    own = Contrast.of_scan(*at_atlas_resolution(scan, mask))
    other = Contrast.of_scan(*at_atlas_resolution(reference, reference_mask))
    found = _refine(own, other, np.eye(4))
    if found[1] < SAME_HEAD:
        found = max(
            found, _refine(own, other, _search_poses(own, other)), key=lambda pair: pair[1]
        )
    if found[1] < WRONG_POSE:
        raise ProcessingError(
            f"The reference could not be aligned: its detail correlates with the scan's at only "
            f"{found[1]:.2f}. Check that both show the same head, and that both masks fit."
        )
    if found[1] < SAME_HEAD:
        warn(
            f"The aligned reference's detail correlates with the scan's at only {found[1]:.2f}. "
            "It may show another head, or one of the two may be noisy or distorted."
        )
    return found


def transform_scan(scan: Scan, transform: np.ndarray) -> Scan:
    """A scan under a rigid (4, 4) transform of its world, with its gradients rotated.

    Only the affine changes, so nothing is interpolated.
    """
    return Scan(scan.data, transform @ scan.affine, scan.gradients.rotated(transform[:3, :3]))


def _search_poses(own: Contrast, other: Contrast) -> np.ndarray:
    """A rigid (4, 4) transform from ``own``'s world to ``other``'s, from any starting pose.

    It is the rigid part of the affine that best registers the images, in RAS+ mm. This imports
    PyTorch.
    """
    from ..registration.pose import find_affine

    affine = find_affine(own, Contrast(other.images[..., : ANISOTROPY + 1], other.grid))
    centre = own.grid.points()[own.mask].mean(axis=0)
    return _rigid(nearest_rotation(affine[:3, :3]), centre, transform_points(affine, centre))


def _refine(own: Contrast, other: Contrast, transform: np.ndarray) -> tuple[np.ndarray, float]:
    score = 0.0
    for blur, max_points in _LEVELS:
        transform, score = _optimise(own, other, transform, blur, max_points)
    return transform, score


def _optimise(
    own: Contrast, other: Contrast, start: np.ndarray, blur: float, max_points: int
) -> tuple[np.ndarray, float]:
    """Refine a rigid (4, 4) transform from ``own``'s world to ``other``'s, and give its score.

    The score, which is maximised, is the correlation of the band-passed tissue and FA images, at
    up to ``max_points`` voxels where both have brain. ``blur`` is the finer Gaussian's σ in mm.
    """
    points, values = own.grid.points()[own.mask], _band_pass(own, blur)[own.mask]
    shared = np.flatnonzero(sample(other.mask, other.grid, transform_points(start, points)) > 0.9)
    shared = shared[:: len(shared) // max_points + 1]
    # A scan without a tensor has no FA.
    channels = np.asarray(own.images.any(axis=(0, 1, 2)) & other.images.any(axis=(0, 1, 2)))
    channels = channels[TISSUE : ANISOTROPY + 1]
    if len(shared) < _MIN_OVERLAP or not channels.any():
        return start, 0.0
    points, centre = points[shared], points.mean(axis=0)
    target = _standardise(values[shared][:, channels])
    detail = _band_pass(other, blur)[..., channels]

    def transform(step: np.ndarray) -> np.ndarray:
        turn = Rotation.from_rotvec(step[3:] / _HEAD_RADIUS).as_matrix()
        return start @ _rigid(turn, centre, centre + step[:3])

    def residuals(step: np.ndarray) -> np.ndarray:
        seen = sample(detail, other.grid, transform_points(transform(step), points))
        return (_standardise(seen) - target).ravel()

    def jacobian(step: np.ndarray) -> np.ndarray:
        return optimize.approx_fprime(step, residuals, 0.05)

    fit = optimize.least_squares(
        residuals, np.zeros(6), jacobian, x_scale=5, ftol=1e-4, max_nfev=15
    )
    return transform(fit.x), float(1 - fit.cost / channels.sum())


def _band_pass(contrast: Contrast, blur: float) -> np.ndarray:
    """The tissue share and FA (X, Y, Z, 2), band-passed between σ = ``blur`` mm and 4 times that.

    The brain's outermost voxels are left out, since masks differ there.
    """
    inner = ndimage.binary_erosion(contrast.mask, border_value=1)[..., None]
    weighted = np.concatenate([inner, inner * contrast.images[..., TISSUE : ANISOTROPY + 1]], -1)
    fine, broad = (
        Contrast(weighted, contrast.grid).smoothed(sigma).images
        for sigma in (blur, _BACKGROUND_FACTOR * blur)
    )
    return fine[..., 1:] - fine[..., :1] * broad[..., 1:] / np.maximum(broad[..., :1], 1e-6)


def _standardise(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0, dtype=float)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-9)


def _rigid(rotation: np.ndarray, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = rotation, destination - rotation @ origin
    return transform
