import numpy as np
import pytest
from scipy import ndimage

from low_field_head import aligned, scanned
from testbed.oblique_phantom import phantom
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.preprocess.gradient_check import TableCheck, TableFault, check_table
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.correction import rigid


@pytest.mark.parametrize(
    ("fault", "words"),
    [(np.diag([1.0, -1, 1]), "y axis"), (np.eye(3)[[2, 1, 0]], "x and z axes")],
)
def test_a_wrong_axis_of_a_moving_head_is_named_and_repaired(fault, words):
    raw = TableFault(fault).repaired(scanned().scan)
    motion = rigid(raw, scanned().mask)
    wrong = motion.apply(raw)
    found = check_table(wrong, scanned().mask).fault
    assert words in str(found)
    repaired = found.repaired(wrong, motion.rotations).gradients.directions
    np.testing.assert_allclose(repaired, aligned().gradients.directions, atol=2e-3)


def test_a_right_table_is_confirmed():
    assert check_table(aligned(), scanned().mask) == TableCheck(None, confirmed=True)


def test_a_right_table_is_not_accused_even_if_motion_is_left_in():
    assert check_table(scanned().scan, scanned().mask).fault is None


@pytest.mark.parametrize("seed", range(4))
def test_correlated_noise_without_fibres_gives_no_verdict(seed):
    scan, mask = scanned().scan, scanned().mask
    noise = np.random.default_rng(seed).normal(0, 30, scan.data.shape)
    noise = ndimage.gaussian_filter(noise, (1.2, 0.3, 0.7, 0))
    isotropic = np.where(scan.gradients.is_b0, 200, 120) + noise
    assert check_table(scan.with_data(isotropic), mask) == TableCheck()


def test_one_straight_fibre_gives_no_verdict():
    assert check_table(*phantom(noise=20)) == TableCheck()


@pytest.mark.parametrize(
    ("name", "finding"), [("good", "None"), ("flipped", "the z axis of the gradients is flipped")]
)
def test_a_real_flip(reference_data, name, finding):
    scan = read_scan(reference_data / f"scans/sub-canon/dwi/sub-canon_acq-{name}_dwi.nii.gz")
    assert str(check_table(scan, brain_mask(scan)).fault) == finding
