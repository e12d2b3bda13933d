"""What the group report shows of ``--voxelwise``."""

from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from ...algorithms.dwi.grids import Grid, bounding_box
from ...algorithms.tracts.measures import ACQUIRED
from ..wording import QUANTITIES

#: The family-wise error rate.
RATE = 0.05
#: Axial slices are drawn in this many rows and columns.
_PANELS = (2, 4)
#: From the lowest t to the highest. No finding may look like the grey template.
_COLOURS = ((0, "cyan"), (0.5, "#1c4dff"), (0.5, "red"), (1, "yellow"))


@dataclass(frozen=True, eq=False)
class VoxelMap:
    """The voxelwise statistical maps of one model term's effect on one measure.

    The ``estimate``, ``t``, family-wise corrected ``p``, the mask of ``tested`` voxels and the
    ``background`` image are (X, Y, Z) on the template's ``grid``, whose axes are RAS+.
    ``scan_grid`` says whether the scans' ``fine`` or ``acquired`` maps were read.
    """

    measure: str
    scan_grid: str
    term: str
    estimate: np.ndarray
    t: np.ndarray
    p: np.ndarray
    tested: np.ndarray
    background: np.ndarray
    grid: Grid

    @property
    def measure_name(self) -> str:
        """The measure in words, such as ``FA``."""
        return QUANTITIES[self.measure.removesuffix(ACQUIRED)].name

    @property
    def title(self) -> str:
        """The map's title, such as ``age on FA, fine grid``."""
        return f"{self.term} on {self.measure_name}, {self.scan_grid} grid"

    @property
    def summary(self) -> str:
        """A sentence that gives the significant and the tested volume in ml, and the least p."""
        found, tested = (
            np.sum(each) * self.grid.voxel_volume / 1000 for each in (self.p < RATE, self.tested)
        )
        share = f"{found:.3g} ml" if found else "None"
        return f"{share} of {tested:.0f} ml has p below {RATE}. The least p is {self.p.min():.2g}."

    def figure(self) -> Figure:
        """A figure of significant t values on axial slices, with the tested voxels outlined."""
        found = self.p < RATE
        x, y, _ = bounding_box(self.background > 0.05)
        limit = np.percentile(np.abs(self.t[found]), 95) if found.any() else 5.0
        colours = LinearSegmentedColormap.from_list("t", _COLOURS)
        figure = Figure(figsize=(7.2, 4.6), layout="constrained")
        panels = figure.subplots(*_PANELS)
        for axes, z in zip(panels.flat, self._slices(found), strict=True):
            background, t, tested = (
                image[x, y, z].T
                for image in (self.background, np.where(found, self.t, np.nan), self.tested)
            )
            axes.imshow(background, "Greys_r", origin="lower", vmin=0, vmax=1.8)
            if tested.any():
                axes.contour(tested, [0.5], colors="#69db7c", linewidths=0.3)
            image = axes.imshow(
                t, colours, origin="lower", vmin=-limit, vmax=limit, interpolation="nearest"
            )
            axes.set_title(f"z = {self.grid.to_world(np.array([0, 0, z]))[2]:.0f} mm", size=8)
            axes.set_axis_off()
            for side, place in (("L", 0.02), ("R", 0.9)):
                axes.text(place, 0.9, side, color="white", size=8, transform=axes.transAxes)
        figure.colorbar(image, ax=panels, shrink=0.6, extend="both", label=f"t, where p < {RATE}")
        figure.suptitle(self.title, size=10)
        return figure

    def _slices(self, found: np.ndarray) -> list[int]:
        """The indices of the axial slices to draw, given the significant voxels ``found``.

        ``found`` is a mask (X, Y, Z). The tested voxels are split into slabs of equal count. Each
        gives its slice with the most significant voxels, or else its middle one.
        """
        counts = found.sum(axis=(0, 1))
        heights = np.argwhere(self.tested)[:, 2]
        edges = np.quantile(heights, np.linspace(0, 1, np.prod(_PANELS) + 1)).astype(int)
        return [
            low + int(counts[low : high + 1].argmax())
            if counts[low : high + 1].any()
            else (low + high) // 2
            for low, high in zip(edges[:-1] + (edges[:-1] > edges[0]), edges[1:], strict=True)
        ]
