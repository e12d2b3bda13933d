import numpy as np
import pytest

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.noise import noise_density
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.registration.atlas import BundleMap
from ulfdmri.algorithms.simulate.kspace import Readout
from ulfdmri.algorithms.simulate.protocols import shell_gradients, ulf_gradients
from ulfdmri.algorithms.tracts.bundles import Bundle
from ulfdmri.algorithms.tracts.regions import Definition
from ulfdmri.algorithms.tracts.uncertainty import REPOSITIONING, Variability, standard_errors

FIBRE = Tensor(1e-3 * np.array([1.1, 0.3, 0.1, 0.7, 0.1, 0.5]), np.array(100.0))


def noisy_block(readout, side, sigma, rng, table=None):
    acquired, table = Grid.centred((side,) * 3, 3.5), table or ulf_gradients()
    noise = np.stack([readout.noise(acquired, rng) for _ in range(len(table))], axis=-1)
    affine = readout.stored_grid(acquired).affine
    return Scan(FIBRE.predict(table) + sigma * noise, affine, table, acquired.voxel_size)


@pytest.mark.parametrize("readout", [Readout(0, 0), Readout(0, 0.3), Readout(0, 0.15, (2, 2, 1))])
def test_the_noise_of_a_region_is_found_however_its_voxels_are_tied(readout):
    rng = np.random.default_rng(0)
    scan = noisy_block(readout, 30, 8.0, rng)
    means = [readout.noise(Grid.centred((9, 9, 9), 3.5), rng).mean() for _ in range(1500)]
    true = 8.0 * np.std(means) * (9 * 3.5) ** 1.5
    assert noise_density(scan, np.ones(scan.grid.shape, bool)) == pytest.approx(true, rel=0.15)


def test_seven_volumes_hold_no_measure_of_their_noise():
    scan = noisy_block(Readout(), 12, 5.0, np.random.default_rng(0), shell_gradients(6, 700))
    assert noise_density(scan, np.ones(scan.grid.shape, bool)) is None


@pytest.mark.parametrize("sigma", [3.0, 6.0])
def test_standard_errors_are_the_spread_over_repeated_scans(sigma):
    rng, values = np.random.default_rng(0), []
    for _ in range(300):
        scan = noisy_block(Readout(0, 0), 3, sigma, rng)
        fit = fit_tensor(scan, np.ones(scan.grid.shape, bool))
        values.append([fit.fa[:2].mean(), fit.md[:2].mean()])
    points = scan.grid.points()[:2].reshape(-1, 3)
    bundle = Bundle(Definition("Block"), map=BundleMap(points, *np.ones((3, len(points)))))
    maps = ScalarMaps.of_tensor(fit, scan.grid)
    found, floor = (
        np.array(standard_errors(bundle, maps, Variability.of(scan, noise)))
        for noise in (sigma * 3.5**1.5, 0)
    )
    np.testing.assert_allclose(np.sqrt(found**2 - floor**2), np.std(values, axis=0), rtol=0.2)
    assert np.isnan(
        standard_errors(Bundle(Definition("Gone")), maps, Variability.of(scan, 1.0))
    ).all()


def test_the_drift_of_md_is_what_the_directions_shared_bias_gives_when_the_head_lies_elsewhere():
    rng, table = np.random.default_rng(0), ulf_gradients()
    scan, stated, seen = noisy_block(Readout(), 3, 0, rng), [], []
    points, everywhere = scan.grid.points(), np.ones(scan.grid.shape, bool)
    bundle = Bundle(Definition("Block"), map=BundleMap(points[1, 1], *np.ones((3, 3))))
    maps = ScalarMaps.of_tensor(fit_tensor(scan, everywhere), scan.grid)
    floor = standard_errors(bundle, maps, Variability.of(scan, 0))[1]
    for _ in range(200):
        slopes = rng.normal(0, 0.004, (3, len(table))) * ~table.is_b0
        variability = Variability.of(scan, 0, np.exp(points @ slopes))
        stated.append(standard_errors(bundle, maps, variability)[1] ** 2 - floor**2)
        moved = scan.with_data(scan.data * np.exp(rng.normal(0, REPOSITIONING, 3) @ slopes))
        seen.append(fit_tensor(moved, everywhere).md.mean())
    assert np.sqrt(np.mean(stated)) == pytest.approx(np.std(seen), rel=0.15)
