"""The one list of scalar measures, and maps of them by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .grids import Grid
from .sampling import interpolation_matrix
from .tensor import Tensor

DIFFUSIVITY_UNITS = "mm^2/s"


class Measure(NamedTuple):
    """A scalar measure, such as FA, as sidecars describe it.

    ``description`` is a noun phrase in lower case, and ``units`` is empty if it has none.
    """

    description: str
    units: str = ""

    @property
    def sidecar(self) -> dict[str, Any]:
        """The measure's ``Description`` and any ``Units``, as entries of a BIDS sidecar."""
        description = self.description[0].upper() + self.description[1:]
        return {"Description": description} | ({"Units": self.units} if self.units else {})

    @property
    def of_mean(self) -> str:
        """The description, for a table's sidecar, of a column with the measure's mean."""
        return f"Mean of the {self.description}" + (f", in {self.units}" if self.units else "")


#: Each is a property of `Tensor`. A row here gives a map on each grid and in each template space,
#: columns of the tract table and the profiles, and tests at the group level.
TENSOR_MEASURES = {
    "fa": Measure("fractional anisotropy"),
    "md": Measure("mean diffusivity", DIFFUSIVITY_UNITS),
    "ad": Measure("axial diffusivity", DIFFUSIVITY_UNITS),
    "rd": Measure("radial diffusivity", DIFFUSIVITY_UNITS),
}
#: What `adc.fit_adc` returns, in its order.
ADC_MEASURES = {
    "adc": Measure("apparent diffusion coefficient", DIFFUSIVITY_UNITS),
    "trace": Measure("geometric mean of the highest shell"),
}
#: By model and parameter. A table's column has the parameter's name, unless the tensor has that.
MICROSTRUCTURE_MEASURES = {
    "dki": {
        "mk": Measure("mean kurtosis"),
        "ak": Measure("axial kurtosis"),
        "rk": Measure("radial kurtosis"),
    },
    "freewater": {
        "fw": Measure("free water's share of the b0 signal"),
        "fa": Measure("fractional anisotropy of the tissue without free water"),
        "md": Measure("mean diffusivity of the tissue without free water", DIFFUSIVITY_UNITS),
    },
    "noddi": {
        "ndi": Measure("neurite density index"),
        "odi": Measure("orientation dispersion index"),
        "fiso": Measure("isotropic share of the b0 signal"),
    },
}


def column_of(model: str, parameter: str) -> str:
    """A microstructure map's name in tables, such as ``ndi`` or ``freewater_fa``."""
    return f"{model}_{parameter}" if parameter in TENSOR_MEASURES else parameter


def map_of(column: str) -> tuple[str, str]:
    """The model and parameter that name the map behind a table's column.

    ``freewater_fa`` gives ``freewater`` and ``fa``, and ``md`` gives ``tensor`` and ``md``.
    """
    for model, measures in MICROSTRUCTURE_MEASURES.items():
        for parameter in measures:
            if column_of(model, parameter) == column:
                return model, parameter
    return "tensor" if column in TENSOR_MEASURES else "adc", column


#: All that a table of tracts or regions may hold.
MEASURES = {**TENSOR_MEASURES, "adc": ADC_MEASURES["adc"]} | {
    column_of(model, parameter): measure
    for model, measures in MICROSTRUCTURE_MEASURES.items()
    for parameter, measure in measures.items()
}


@dataclass(frozen=True, eq=False)
class ScalarMaps:
    """A scan's scalar maps, such as FA and MD, as ``images`` (X, Y, Z) by name on one ``grid``.

    They hold values within the mask ``fitted`` (X, Y, Z). ``tensor`` is given if fibre directions
    are to be measured too.
    """

    images: Mapping[str, np.ndarray]
    fitted: np.ndarray
    grid: Grid
    tensor: Tensor | None = None

    @classmethod
    def of_tensor(cls, tensor: Tensor, grid: Grid) -> "ScalarMaps":
        """The FA, MD, AD and RD maps of tensors (X, Y, Z) that are zero outside the brain."""
        images = {name: getattr(tensor, name) for name in TENSOR_MEASURES}
        return cls(images, np.asarray(tensor.diffusivity.any(axis=-1)), grid, tensor)

    @property
    def diffusivity(self) -> np.ndarray:
        """The MD (X, Y, Z) in mm²/s, or without a tensor the ADC."""
        return self.images["md" if "md" in self.images else "adc"]

    def means(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each map's weighted mean (K, maps) in each of K regions, over the fitted voxels only.

        A region is a row of ``weights`` (K, P) at ``points`` (P, 3) in world RAS+ mm. One without
        a fitted voxel gets NaN.
        """
        matrix = interpolation_matrix(points, self.grid)
        voxels = np.unique(matrix.indices)
        voxels = voxels[self.fitted.ravel()[voxels]]
        shares = weights @ matrix[:, voxels]
        values = np.column_stack([image.ravel()[voxels] for image in self.images.values()])
        total = shares.sum(axis=1, keepdims=True)
        return shares @ values / np.where(total > 0, total, np.nan)
