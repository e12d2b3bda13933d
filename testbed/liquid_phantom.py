"""Uniform liquids: a ball in a simulated scanner, and the public phantoms."""

import warnings

import numpy as np

from ulfdmri import Scan, ScanWarning, read_scan
from ulfdmri.algorithms.calibration.fitting import checked_fit, read_phantoms
from ulfdmri.algorithms.calibration.phantom import Phantom
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.tensor import IDENTITY, Tensor
from ulfdmri.algorithms.simulate.heads import TensorHead

#: mm²/s: a PVP solution that is like tissue, and water at 22 °C.
TISSUE_LIKE, WATER = 0.7e-3, 2.1e-3
#: mm²/s: the public bottles. The water's is what it reads, since no temperature is given.
REAL_WATER, REAL_OIL = 1.96e-3, 1e-5


class Ball(TensorHead):
    @property
    def white_matter(self):
        return self.mask


def ball(diffusivity, radii=(92, 104, 86), voxel_size=3.0):
    """At the isocentre. The default just holds an adult's brain that is 15 mm off centre."""
    grid = Grid.centred((round(230 / voxel_size),) * 3, voxel_size)
    inside = np.linalg.norm(grid.points() / radii, axis=-1) < 1
    tensors = (diffusivity * inside[..., None] * IDENTITY).astype("f4")
    return Ball(Tensor(tensors, 1000 * inside.astype("f4")), grid, inside)


def real_liquid(data, name, diffusivity, gain=1.0, b_scale=1.0):
    """A public bottle of ``water`` or ``oil``, with a fault planted in its weighted volumes.

    The factor on the b-values is planted by the liquid's known diffusivity.
    """
    path = data / "liquids" / f"{name}_dwi.nii.gz"
    scan = read_scan(path)
    b = scan.gradients.bvals
    factors = np.where(b > 0, gain, 1) * np.exp(-b * diffusivity * (b_scale - 1))
    return Phantom(path, scan.with_data(scan.data * factors), diffusivity, {})


def middle_vial(grid):
    """A mask of 10 ml within the water at the middle of the public ice phantom."""
    x, y, z = np.moveaxis(grid.points() - [5.2, 1.7, 0], -1, 0)
    return (np.hypot(x, y) < 11) & (np.abs(z) < 13)


def adc_errors(calibration, head, table, gain=1.0, b_scale=1.0):
    """By shell, the share by which the ADC of each voxel of white matter is off.

    The head has no noise, and the same planted fault. ``calibration`` may be None.
    """
    grid, tissue = head.grid, head.white_matter
    grid = grid.shifted(-grid.points()[tissue].mean(axis=0))
    true = head.signal(table).clip(1e-6)
    s0 = true[..., table.is_b0][..., :1]
    seen = Scan(np.where(table.is_b0, 1, gain) * s0 * (true / s0) ** b_scale, grid.affine, table)
    if calibration:
        with warnings.catch_warnings(action="ignore", category=ScanWarning):
            seen = calibration.removed_from(
                seen, head.mask, np.tile(np.eye(4), (len(table), 1, 1))
            )
    # At its edge, the head has voxels whose signal does not decay.
    tissue = tissue & (true[..., ~table.is_b0] < s0).all(axis=-1)
    found, wanted = (np.log(s0[tissue] / each[tissue]) for each in (seen.data, true))
    return {
        b: found[:, shell].mean(axis=1) / wanted[:, shell].mean(axis=1) - 1
        for b, shell in table.shells.items()
    }


def fit_calibration(phantoms):
    """The calibration that ``calibrate`` fits to these phantoms, without its test of itself."""
    return checked_fit(*read_phantoms(phantoms))
