import numpy as np
import pytest

from low_field_head import scanned
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.noise import noise_level
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.resolution import with_measured_resolution
from ulfdmri.algorithms.simulate.kspace import Readout
from ulfdmri.algorithms.superres.methods import choose_superres


def filled():
    return scanned(motion=0, readout=Readout(zero_filling=(2, 2, 1)))


def test_zero_filled_pixels_do_not_pass_for_resolution():
    scan = with_measured_resolution(filled().scan)
    np.testing.assert_allclose(scan.grid.voxel_size, [1.75, 1.75, 3.5])
    np.testing.assert_allclose(scan.acquired_voxel_size, 3.5, rtol=0.06)
    protocol = Protocol(scan.grid, scan.gradients, True, scan.resolution)
    assert choose_superres("auto", protocol, 2.0).method == "diffsr"


def test_the_noise_level_of_zero_filled_images():
    sigma = noise_level(with_measured_resolution(filled().scan), filled().mask)
    assert sigma == pytest.approx(filled().sigma, rel=0.1)


def test_blur_is_not_taken_for_zero_filling():
    for result in (scanned(), scanned(motion=0, snr=np.inf)):
        assert not with_measured_resolution(result.scan).zero_filled


def test_real_55_mt_slices_are_far_coarser_than_their_pixels(reference_data):
    scan = read_scan(reference_data / "ulf55/sub-01/dwi/sub-01_dwi.nii.gz")
    assert with_measured_resolution(scan).acquired_voxel_size[:2].min() > 2
