"""A simulated ULF scan made ready for tracking, by the cheapest methods."""

from dataclasses import dataclass

import numpy as np

from benchmarks.long_tr_test import simulate
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import regrid_mask
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.preprocess.flattening import flatten
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.superres.interpolation import cubic
from ulfdmri.algorithms.tracts.field import fibre_field
from ulfdmri.algorithms.tracts.tracker import Tracker, probabilistic


@dataclass(frozen=True, eq=False)
class TrackingInputs:
    fod: np.ndarray
    grid: Grid
    mask: np.ndarray
    tensor: Tensor
    template: TemplateTransform

    def tracker(self) -> Tracker:
        fa, md = self.tensor.fa, self.tensor.md
        return probabilistic(fibre_field(self.fod, self.grid, self.mask, fa, md))


def ulf_inputs(seed: int = 0) -> TrackingInputs:
    """The long-TR case with bias: flattened, interpolated to 2 mm, and fitted with CSD."""
    simulation = simulate(seed)
    scan = flatten(simulation.scan, simulation.mask)
    grid = scan.grid.with_resolution(2.0)
    mask = regrid_mask(simulation.mask, scan.grid, grid)
    fine = cubic(scan, simulation.mask, grid)
    fod = FOD.methods["csd"](fine, mask, FodOptions()).wm
    template = register_template(scan, simulation.mask)
    return TrackingInputs(fod, grid, mask, fit_tensor(fine, mask), template)
