import numpy as np
import pytest

from oblique_phantom import phantom
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.errors import ProcessingError
from ulfdmri.algorithms.preprocess.gradient_check import TableFault, find_table_fault
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.scanner import Effects, acquire


@pytest.fixture(scope="module")
def brain():
    return synthetic_brain(3)


@pytest.fixture(scope="module")
def simulation(brain):
    return acquire(brain, Effects(direction_gain=0.15, common_gain=0.15), 0)


def test_the_mask_holds_the_brain_and_neither_scalp_nor_eyes(brain, simulation):
    mask, truth = brain_mask(simulation.scan), simulation.mask
    assert 2 * np.sum(mask & truth) / (mask.sum() + truth.sum()) > 0.95
    for tissue in (brain.anatomy.scalp, brain.anatomy.eyes):
        assert mask[resample(tissue, brain.grid, simulation.scan.grid) > 0.5].mean() < 0.01


def test_noise_holds_no_brain():
    scan = phantom()[0]
    speck = np.zeros_like(scan.data)
    speck[10, 10, 10] = 1
    with pytest.raises(ProcessingError, match="No brain"):
        brain_mask(scan.with_data(speck))


@pytest.mark.parametrize(
    ("fault", "words"),
    [(np.diag([1.0, -1, 1]), "y axis"), (np.eye(3)[[2, 1, 0]], "x and z axes")],
)
def test_a_wrong_axis_is_named_and_repaired_under_bias(simulation, fault, words):
    wrong = TableFault(fault).repaired(simulation.scan)
    found = find_table_fault(wrong, simulation.mask)
    assert words in str(found)
    repaired = found.repaired(wrong).gradients.directions
    np.testing.assert_allclose(repaired, simulation.scan.gradients.directions, atol=1e-6)


def test_right_tables_pass(simulation):
    assert find_table_fault(simulation.scan, simulation.mask) is None
    assert find_table_fault(*phantom(noise=20)) is None


@pytest.mark.parametrize(
    ("name", "finding"), [("good", "None"), ("flipped", "the z axis of the gradients is flipped")]
)
def test_a_real_flip(reference_data, name, finding):
    scan = read_scan(reference_data / f"scans/sub-canon/dwi/sub-canon_acq-{name}_dwi.nii.gz")
    assert str(find_table_fault(scan, brain_mask(scan))) == finding
