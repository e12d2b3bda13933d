"""Where the lateral ventricles run in MNI152, and the other fluid that they must be told from."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

# These courses are model-labelled on the template's tissue maps, in mm on its right side.
#: From the frontal horn through the body and the atrium to the occipital horn.
COURSE = np.array(
    [
        (15, 26, 5),
        (7, 13, 10),
        (8, 0, 19),
        (11, -16, 24),
        (19, -32, 20),
        (27, -43, 8),
        (29, -60, 3),
    ]
)
TEMPORAL_HORN = np.array([(29, -42, 5), (34, -32, -4), (34, -20, -13), (29, -8, -20)])
_OTHERS = (
    # The third ventricle, and the cisterns above and behind it.
    ((0, 2, -8), (0, -6, 3), (0, -18, 7), (0, -28, 13), (0, -42, 7), (0, -56, 8)),
    # The cisterns around the midbrain, up to the back of the thalamus.
    ((15, -6, -19), (19, -22, -13), (17, -32, -4), (10, -33, 8)),
    # The fissure above the callosum.
    ((0, 38, 0), (0, 28, 24), (0, 0, 38), (0, -32, 37), (0, -52, 22)),
    # The fissure over the insula.
    ((40, 16, -10), (43, -2, -4), (42, -18, 6), (42, -32, 18)),
)
#: In mm. Fluid further from the course is no ventricle of the template's.
_REACH = 13.0


def in_lateral_ventricles(points: np.ndarray) -> np.ndarray:
    """A mask (...) of the points (..., 3) in MNI mm at which any fluid is a lateral ventricle's.

    They lie within 13 mm of a ventricle's centre line, and nearer to it than to the third
    ventricle, the cisterns and the fissures.
    """
    mirrored = np.concatenate([np.abs(points[..., :1]), points[..., 1:]], axis=-1)
    own, others = (
        KDTree(np.vstack([along(line) for line in lines]))
        for lines in ((COURSE, TEMPORAL_HORN), _OTHERS)
    )
    distance = own.query(mirrored, distance_upper_bound=_REACH)[0]
    near = np.isfinite(distance)
    near[near] = distance[near] < others.query(mirrored[near])[0]
    return near


def along(line: np.ndarray | tuple, count: int = 6) -> np.ndarray:
    """Points (P, 3) on the polyline through the corners ``line`` (C, 3), in the same units.

    Each segment gets ``count`` evenly spaced points, its two ends included.
    """
    return np.vstack([np.linspace(*ends, count) for ends in pairwise(np.array(line, float))])
