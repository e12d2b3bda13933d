import numpy as np
import pytest
from scipy import ndimage

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.sampling import regrid
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.methods import UnsuitableMethod
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.superres.methods import choose_superres
from ulfdmri.algorithms.superres.misfit import as_acquired, misfit


@pytest.mark.parametrize("order", [1, 3])
def test_regridding_agrees_with_scipy(order):
    grid = Grid((14, 17, 12), np.diag([-3.5, 3, 5, 1]))
    target, image = grid.with_resolution(2), np.random.default_rng(0).random(grid.shape)
    voxels = np.moveaxis(grid.to_voxels(target.points()), 3, 0)
    expected = ndimage.map_coordinates(image, voxels, order=order, mode="reflect")
    np.testing.assert_allclose(regrid(image, grid, target, order), expected, atol=1e-5)


def test_the_misfit_is_what_the_point_spread_does_not_explain():
    def blob(grid, fwhm):
        variance = (16**2 + fwhm**2) / (8 * np.log(2))
        image = 1 + 300 * np.exp(-(grid.points() ** 2).sum(-1) / (2 * variance)) / variance**1.5
        return Scan(image[..., None], grid.affine, Gradients(np.zeros(1), np.zeros((1, 3))))

    grid = Grid.centred((15, 15, 15), 4.0)
    fine, measured = blob(grid.with_resolution(2), 2), blob(grid, 4)
    np.testing.assert_allclose(as_acquired(fine.data, fine.grid, grid), measured.data, atol=2e-3)
    found = misfit(fine.with_data(fine.data + 0.1), measured, np.ones(grid.shape, bool))
    np.testing.assert_allclose(found, 10, atol=0.3)


def protocol(voxel_size=3.5, directions=9, b_value=700):
    return Protocol(Grid.centred((9, 9, 9), voxel_size), ulf_gradients(directions, b_value), True)


@pytest.mark.parametrize(
    ("scan", "resolution", "method"),
    [
        (protocol(), 2, "diffsr"),
        (protocol(3, 30, 2000), 2, "diffsr"),
        (protocol(2.2), 2, "none"),
        (protocol(5), 2, "cubic"),
        (protocol(), 1, "cubic"),
        (protocol(directions=3), 2, "cubic"),
        (protocol(b_value=5000), 2, "cubic"),
    ],
)
def test_auto_takes_diffsr_only_where_it_was_trained(scan, resolution, method):
    assert choose_superres("auto", scan, resolution).method == method


def test_diffsr_is_refused_without_six_directions():
    with pytest.raises(UnsuitableMethod, match="6 well spread directions"):
        choose_superres("diffsr", protocol(directions=3), 2)
