"""The symmetric MNI152 2009a template at 1 mm. NOTICE.md has its source and terms."""

from pathlib import Path

import numpy as np

from ..dwi.grids import Grid
from ..dwi.nifti import read_image

#: The T1w image is zero outside the brain.
T1W, WHITE_MATTER, GREY_MATTER = (
    Path(__file__).parent / f"{name}.nii.gz"
    for name in ("T1w", "label-WM_probseg", "label-GM_probseg")
)


def read_template(path: Path) -> tuple[np.ndarray, Grid]:
    """An MNI152 template image (X, Y, Z), scaled to a maximum of 1, and its grid in MNI mm.

    ``path`` is `T1W`, `WHITE_MATTER` or `GREY_MATTER`.
    """
    image, grid = read_image(path)
    return image / image.max(), grid
