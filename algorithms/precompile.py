"""Compile every loop, so that no run has to: ``python -m ulfdmri.algorithms.precompile``."""

import numpy as np

from .dwi.gradients import Gradients
from .dwi.scan import Scan
from .dwi.spheres import hemisphere
from .dwi.tensor import Tensor
from .fod.options import FodOptions
from .fod.rumba import fit_rumba_tv
from .numerics.splines import interpolate, with_gradient
from .preprocess.gibbs import unring_volumes
from .statistics.enhancement import Enhancement
from .tracts.field import fibre_field
from .tracts.tracker import probabilistic


def precompile() -> None:
    """Compile the package's loops ahead of time, by running each on a small synthetic scan."""
    gradients = Gradients(np.r_[0, [1000.0] * 9], np.vstack([np.zeros(3), hemisphere(9)]))
    mask = np.ones((12, 12, 12), bool)
    fibre = Tensor(mask[..., None] * np.array([17, 0, 0, 3, 0, 3]) * 1e-4, 1.0 * mask)
    scan = Scan(fibre.predict(gradients), np.diag([3.0, 3, 3, 1]), gradients)
    for order in (1, 3):
        interpolate(scan.mean_b0, np.zeros((3, 1)), order)
    values, chain = with_gradient(scan.data, np.zeros((1, 3)))
    chain(values)
    unring_volumes(scan)
    Enhancement(mask)(np.ones(mask.size))
    fod = fit_rumba_tv(scan, mask, FodOptions((1.7e-3, 0.3e-3), 20, device="cpu"))
    probabilistic(fibre_field(fod.wm, scan.grid, mask)).whole_brain(1)


if __name__ == "__main__":
    precompile()
