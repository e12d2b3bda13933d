import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from testbed import microstructure as voxels
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.microstructure.methods import MICROSTRUCTURE
from ulfdmri.algorithms.simulate.protocols import isocentre_grid, shell_gradients, ulf_gradients


def dipy_table(scan):
    return gradient_table(scan.gradients.bvals, bvecs=scan.gradients.directions)


@pytest.mark.parametrize(
    ("model", "simulate", "shells", "limits"),
    [
        ("dki", voxels.kurtosis_voxels, (1000, 2000), {"mk": 0.1}),
        ("freewater", voxels.free_water_voxels, (500, 1500), {"fw": 0.05, "fa": 0.05}),
        ("noddi", voxels.noddi_voxels, (1000, 2500), dict.fromkeys(("ndi", "odi", "fiso"), 0.05)),
    ],
)
def test_the_truth_is_recovered_at_snr_30(model, simulate, shells, limits):
    scan, mask, true = simulate(voxels.protocol(*shells), 600)
    found = MICROSTRUCTURE[model](scan, mask)
    for name, limit in limits.items():
        assert np.median(np.abs(found[name][mask] - true[name])) < limit


def test_kurtosis_is_that_of_dipy_s_model():
    from dipy.reconst.dki import DiffusionKurtosisModel

    scan, mask, _ = voxels.kurtosis_voxels(voxels.protocol(1000, 2000), 50, snr=50)
    theirs = DiffusionKurtosisModel(dipy_table(scan)).fit(scan.data)
    for name, image in MICROSTRUCTURE["dki"](scan, mask).items():
        np.testing.assert_allclose(image, getattr(theirs, name)(max_kurtosis=3), atol=2e-3)


def test_free_water_is_that_of_dipy_s_model():
    from dipy.reconst.fwdti import FreeWaterTensorModel

    scan, mask, _ = voxels.free_water_voxels(voxels.protocol(500, 1500), 100)
    theirs, ours = (
        FreeWaterTensorModel(dipy_table(scan)).fit(scan.data),
        MICROSTRUCTURE["freewater"](scan, mask),
    )
    assert np.percentile(np.abs(ours["fw"] - theirs.f), 90) < 0.005
    assert np.percentile(np.abs(ours["fa"] - theirs.fa), 90) < 0.005


@pytest.mark.parametrize("model", MICROSTRUCTURE)
def test_a_protocol_is_told_what_it_lacks(model):
    def obstacle(table):
        return MICROSTRUCTURE[model].obstacle(Protocol(isocentre_grid(), table))

    assert "two shells" in obstacle(ulf_gradients()) and obstacle(shell_gradients(64, 2000))
    assert obstacle(shell_gradients(30, 1000, 2000)) is None


def test_kurtosis_is_not_read_as_water_where_low_shells_exist():
    scan, mask, _ = voxels.kurtosis_voxels(voxels.protocol(500, 1000, 2000), 200, snr=200)
    low, high = (scan.select(scan.gradients.bvals != without) for without in (2000, 500))
    whole, own, other = (MICROSTRUCTURE["freewater"](s, mask)["fw"] for s in (scan, low, high))
    np.testing.assert_allclose(whole, own, atol=1e-5)
    assert np.median(whole) < np.median(other) - 0.05
