"""A scan beside its aligned reference."""

import numpy as np
from matplotlib.figure import Figure

from ..algorithms.dwi.grids import Grid
from ..algorithms.evaluation.comparison import ComparedScan, Comparison
from .slices import Row, colour_fa, mosaic

_DIFFERENCES = {
    "fa": ("FA − reference (±0.4)", (-0.4, 0.4), "RdBu_r"),
    "md": ("MD − reference (±0.001 mm²/s)", (-1e-3, 1e-3), "RdBu_r"),
    "v1": ("V1 angle (0 to 60°)", (0.0, 60.0), "inferno"),
}
CAPTION = (
    "The reference is moved into the scan's pose. In the differences, red is above the reference "
    "and blue below it. Paired red and blue edges point to misalignment or distortion."
)


def comparison_figure(
    comparison: Comparison, reference: ComparedScan, mask: np.ndarray, grid: Grid
) -> Figure:
    """A mosaic of the reference, and of the scan's differences from it.

    ``mask`` and ``grid`` are those of the scan that was compared.
    """
    rows = [
        colour_fa("Reference: colour FA", reference.tensor, reference.scan.grid)
        if reference.tensor
        else Row("Reference: ADC", reference.scalars["md"], reference.scan.grid, (0, 3e-3))
    ]
    for name, (label, limits, colours) in _DIFFERENCES.items():
        if name in comparison.maps:
            rows.append(Row(label, comparison.maps[name], grid, limits, colours))
    return mosaic(rows, mask, grid)
