"""The figure that shows a scan beside its aligned reference."""

import numpy as np
from matplotlib.figure import Figure

from ..algorithms.dwi.grids import Grid
from ..algorithms.evaluation.comparison import ComparedScan, Comparison
from .slices import Row, colour_fa, diffusivity_row, mosaic

_DIFFERENCES = {
    "fa": ("FA − reference", (-0.4, 0.4), "RdBu_r", "FA"),
    "md": ("MD − reference", (-1e-3, 1e-3), "RdBu_r", "mm²/s"),
    "v1": ("V1 angle", (0.0, 60.0), "inferno", "degrees"),
}
CAPTION = (
    "The reference is moved into the scan's pose. In the differences, red is above the reference "
    "and blue below it. Paired red and blue edges point to misalignment or distortion."
)


def comparison_figure(
    comparison: Comparison, reference: ComparedScan, mask: np.ndarray, grid: Grid
) -> Figure:
    """A slice mosaic of a reference scan, and of a scan's differences from it.

    The differences are in FA, MD and the principal direction, as far as they were compared.
    ``mask`` (X, Y, Z) and ``grid`` are the scan's.
    """
    rows = [
        colour_fa("Reference: colour FA", reference.tensor, reference.scan.grid)
        if reference.tensor
        else diffusivity_row("Reference: ADC", reference.scalars["md"], reference.scan.grid)
    ]
    for name, (label, limits, colours, unit) in _DIFFERENCES.items():
        if name in comparison.maps:
            rows.append(Row(label, comparison.maps[name], grid, limits, colours, unit=unit))
    return mosaic(rows, mask, grid)
