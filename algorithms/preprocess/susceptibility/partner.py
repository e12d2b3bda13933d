"""A scan's partner of the opposite phase encoding: its usable volumes, and whether it is one."""

from pathlib import Path

import numpy as np

from ...dwi.sampling import resample, resample_mask
from ...errors import InputError, ProcessingError, listed, note, warn
from ..motion.between import steady_mean
from .echo_planar import EchoPlanarImage
from .opposites import Judge
from .reverse import PairFit, misfit_along
from .sources import OppositeImage

# These values were chosen on benchmarks/susceptibility.py and benchmarks/field_checks.py.
#: Correlations of the corrected images, below which there is a warning and a failure. Real pairs
#: reach 0.97 and more.
_GOOD_MATCH, _LEAST_MATCH = 0.9, 0.6
#: The partner must show this share of the brain, and this much to go without a warning.
_LEAST_COVERAGE, _GOOD_COVERAGE = 0.5, 0.9
#: A field along the true axis leaves under this share of the misfit that one across it leaves.
_BETTER = 0.8
#: Shares of the signal: a misfit below the first is noise, and one below the second is slight.
_NOISE, _SLIGHT = 0.007, 0.04
#: A volume below this share of the brightest one's signal is weighted.
_UNWEIGHTED = 0.75
#: More b0 volumes add time, and no accuracy.
_MOST_VOLUMES = 4
_REMEDY = "Link the right image, or pass --susceptibility none"


def partner_image(
    source: OppositeImage, own: EchoPlanarImage, mask: np.ndarray, slice_axis: int
) -> EchoPlanarImage:
    """The aligned mean of up to four b0 volumes whose phase encoding is opposite to the scan's.

    They are read from ``source``, without any that is weighted or has the scan's polarity. ``own``
    is the scan's b0, and ``mask`` (X, Y, Z) its brain. Raises `InputError` if they cover less than
    half of that.
    """
    volumes, grid = source.read()
    brain = resample_mask(mask, own.grid, grid)
    share = brain.sum() * grid.voxel_volume / (mask.sum() * own.grid.voxel_volume)
    if share < _LEAST_COVERAGE:
        raise InputError(source.image, f"it covers only {share:.0%} of the scan's brain", _REMEDY)
    if share < _GOOD_COVERAGE:
        warn(
            f"{source.image.name} covers {share:.0%} of the brain. Elsewhere the field was "
            "extrapolated, and the distortion may remain."
        )
    levels = volumes[brain].mean(axis=0)
    usable = levels > _UNWEIGHTED * levels.max()
    if usable.sum() > 1:
        seen = resample(volumes[..., usable], grid, own.grid, 1)
        judge = Judge(own.grid, mask & (seen[..., 0] > 0), slice_axis)
        usable[usable] = _further_polarity(seen, own.image, judge)
    if not usable.all():
        others = listed([str(number) for number in np.array(source.volumes)[~usable]])
        note(
            f"Counting from 0, these volumes of {source.image.name} are weighted or have the "
            f"scan's own polarity, and were not used for the distortion: {others}."
        )
    chosen = volumes[..., np.flatnonzero(usable)[:_MOST_VOLUMES]]
    return EchoPlanarImage(steady_mean(chosen, grid, brain), grid, source.encoding)


def check_opposite(
    own: EchoPlanarImage, partner: EchoPlanarImage, mask: np.ndarray, slice_axis: int, path: Path
) -> bool:
    """Whether two b0 images differ as opposite phase encodings along their stated axis do.

    A distortion along that axis must explain their difference in the brain ``mask`` clearly better
    than one along the other in-plane axis. If not, it warns, and names the partner's file
    ``path``.
    """
    axis = own.encoding.axis
    others = {
        other: misfit_along(other, own, partner, mask) for other in {0, 1, 2} - {axis, slice_axis}
    }
    rival = min(others, key=others.__getitem__)
    stated = misfit_along(axis, own, partner, mask)
    if stated < _BETTER * others[rival] and others[rival] > _NOISE:
        return True
    if others[rival] < _BETTER * stated and stated > _SLIGHT:
        found = f"they differ as opposite encodings along {'ijk'[rival]} do"
    elif stated < _SLIGHT:
        found = "they hardly differ, as two images of one polarity do"
    else:
        found = "they do not differ as opposite encodings do, along any axis"
    warn(
        f"The distortion was not corrected. The b0 and {path.name} are said to be opposite along "
        f"{'ijk'[axis]}, but {found}. Their PhaseEncodingDirection or dir- label is probably "
        "wrong."
    )
    return False


def check_match(fit: PairFit, mask: np.ndarray, partner: Path) -> float:
    """The correlation in the brain of the corrected b0 and its corrected opposite ``partner``.

    Warns if it is doubtful, and raises `ProcessingError` if it is poor.
    """
    brain = fit.distortion.unwarp_mask(mask) & fit.shared
    score = float(np.corrcoef(fit.corrected[brain], fit.partner[brain])[0, 1])
    cause = (
        f"Even once corrected, the b0 correlates with {partner.name} at only {score:.2f}. The two "
        "may differ in contrast."
    )
    if not score >= _LEAST_MATCH:
        raise ProcessingError(f"{cause} {_REMEDY}.")
    if score < _GOOD_MATCH:
        warn(f"{cause} Look at the report's figure.")
    return score


def _further_polarity(volumes: np.ndarray, own: np.ndarray, judge: Judge) -> np.ndarray:
    """Which b0 volumes (X, Y, Z, N) of a reverse-encoded image to use, (N,) bool.

    All are used unless they hold two polarities, and then those less like the scan's b0, ``own``
    (X, Y, Z).
    """
    first, *others = np.moveaxis(volumes, 3, 0)
    unlike = np.array([False, *(judge.opposite(first, each) for each in others)])
    if not unlike.any():
        return ~unlike
    near, far = (judge.distance(own, each) for each in (first, volumes[..., unlike.argmax()]))
    return unlike if near < far else ~unlike
