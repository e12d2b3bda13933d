import numpy as np
import pytest

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.superres.diffsr.consistency import consistency_factors

GRID = Grid.centred((20, 20, 20), 3.5)
FINE, MASK = GRID.with_resolution(2), np.ones(GRID.shape, bool)


def block(grid, diffusivity):
    signal = Tensor(1e-3 * np.array(diffusivity), np.array(1.0)).predict(ulf_gradients())
    return Scan(np.tile(signal, (*grid.shape, 1)), grid.affine, ulf_gradients())


def tied(fine, diffusivity, snr=12):
    measured = block(GRID, diffusivity)
    noisy = measured.with_data(
        magnitude_noise(measured.data, 1 / snr, 1, np.random.default_rng(0))
    )
    result = fine.with_data(fine.data * consistency_factors(fine, noisy, MASK, 1 / snr))
    return fit_tensor(result, np.ones(FINE.shape, bool))


def test_anisotropy_that_the_network_got_wrong_returns_to_the_measured():
    true = [1.1, 0.2, 0.1, 0.6, 0, 0.5]
    found = tied(block(FINE, [1.5, 0, 0, 0.4, 0, 0.4]), true)
    np.testing.assert_allclose(1e3 * found.diffusivity.mean(axis=(0, 1, 2)), true, atol=0.05)


@pytest.mark.parametrize("snr", [6, 12])
def test_neither_the_noise_nor_its_floor_returns(snr):
    isotropic = [0.8, 0, 0, 0.8, 0, 0.8]
    found = tied(block(FINE, isotropic), isotropic, snr)
    assert found.fa.mean() < 0.05
    assert found.md.mean() == pytest.approx(0.8e-3, rel=0.015)


@pytest.mark.parametrize(("snr", "excess"), [(12, 1.1), (200, 1.02)])
def test_too_much_anisotropy_is_cut_to_what_the_noise_can_hide(snr, excess):
    found = tied(block(FINE, [1.4, 0, 0, 0.5, 0, 0.5]), [1.2, 0, 0, 0.6, 0, 0.6], snr)
    xx, _, _, yy, _, zz = 1e3 * found.diffusivity.mean(axis=(0, 1, 2))
    assert xx - (yy + zz) / 2 == pytest.approx(0.6 * excess, rel=0.04)
