"""One gain for all volumes, from N4 on the mean b0 (Tustison 2010)."""

import ants
import numpy as np

from ..dwi.sampling import resample, resample_mask
from ..dwi.scan import Scan
from ..errors import ProcessingError

#: The field is smooth, so it is estimated on voxels of this size (mm).
RESOLUTION = 7.0
#: The distance (mm) between the knots of the first B-spline level. Each level halves it.
KNOT_SPACING = 100.0
ITERATIONS = (60, 40)


def n4(scan: Scan, mask: np.ndarray, template: object = None, atlas: object = None) -> np.ndarray:
    """The gain (X, Y, Z, 1), with a geometric mean of 1 in the mask. N4 needs no atlas."""
    coarse = scan.grid.with_resolution(RESOLUTION)
    b0 = resample(scan.mean_b0, scan.grid, coarse)
    inside = resample_mask(mask, scan.grid, coarse) & (b0 > 0)
    if not inside.any():
        raise ProcessingError("N4 found no signal inside the brain mask. Check the mask.")
    image, weight = (
        ants.from_numpy(values.astype(np.float32), spacing=[RESOLUTION] * 3)
        for values in (b0 / np.median(b0[inside]), inside)
    )
    field = ants.n4_bias_field_correction(
        image,
        weight,
        shrink_factor=1,
        convergence={"iters": list(ITERATIONS), "tol": 1e-6},
        spline_param=KNOT_SPACING,
        return_bias_field=True,
    ).numpy()
    # Far from the brain the spline is unconstrained.
    log_bias = np.log(field.clip(field[inside].min(), field[inside].max()))
    log_bias = resample(log_bias, coarse, scan.grid)
    return np.exp(log_bias - log_bias[mask].mean())[..., None]
