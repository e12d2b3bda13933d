import numpy as np
import pytest

from low_field_head import aligned, head, scanned
from testbed.oblique_phantom import phantom
from ulfdmri.algorithms.dwi.sampling import resample_mask
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.evaluation import quality


def test_snr():
    scan, mask = phantom(noise=40)
    assert quality.signal_to_noise(scan, mask, mask)["snr_b0"] == pytest.approx(25, rel=0.1)


def test_a_volume_with_lost_signal_stands_out():
    scan, mask = phantom(30, noise=5)
    scan = scan.with_data(scan.data * np.where(np.arange(31) == 7, 0.5, 1))
    residuals = quality.fit_residuals(scan, fit_tensor(scan, mask), mask)
    assert residuals[7] > 3 * np.delete(residuals, 7).max()


def test_signal_that_rises_with_weighting_is_implausible():
    scan, mask = phantom()
    data = scan.data.copy()
    data[12, ..., 0] *= 0.3
    found = quality.implausible_voxels(fit_tensor(scan.with_data(data), mask))
    assert found.sum() == found[12].sum() == mask[12].sum()


def test_snr_of_a_moving_head_in_correlated_noise():
    raw, scan, mask = scanned().scan, aligned(), scanned().mask
    white = resample_mask(head().white_matter, head().grid, scan.grid)
    true = np.median(scan.mean_b0[white]) / scanned().sigma
    found = quality.signal_to_noise(scan, mask, white, raw)["snr_b0"]
    assert found == pytest.approx(true, rel=0.1)
