import numpy as np
import pytest

from testbed.oblique_phantom import AXIS_ORDERS, phantom, store
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.preprocess.gibbs import unring_slices, unring_volumes
from ulfdmri.algorithms.preprocess.mppca import denoise
from ulfdmri.algorithms.preprocess.slices import slice_axis


@pytest.mark.parametrize("directions", [6, 30, 140])
def test_mppca_removes_most_of_the_noise(directions):
    (clean, mask), (noisy, _) = phantom(directions), phantom(directions, noise=20)
    error = (denoise(noisy, mask).data - clean.data)[mask]
    assert error.std() < 12 and abs(error.mean()) < 1


def ringing_box(axes):
    """A box of 1000 in a field of 100, with its k-space cut off along some axes."""
    scan, profiles = phantom()[0].select([0, 1]), []
    for axis, length in enumerate(scan.grid.shape):
        x, k = np.arange(length) - length / 2, np.fft.fftfreq(length)[:, None]
        cut = (12 * np.sinc(12 * k) * np.cos(2 * np.pi * k * x)).sum(axis=0) / length
        profiles.append(cut if axis in axes else np.abs(x) < 6)
    box = 100 + 900 * np.einsum("i,j,k->ijk", *profiles)
    return scan.with_data(np.stack([box, box], axis=-1))


@pytest.mark.parametrize(
    ("unring", "axes"), [(unring_slices, (0, 1)), (unring_volumes, (0, 1, 2))]
)
def test_ringing_is_flattened(unring, axes):
    scan, inner = ringing_box(axes), np.s_[8:17, 9:18, 7:16]
    before, after = (np.abs(each.data[inner] - 1000).mean() for each in (scan, unring(scan)))
    assert after < 0.35 * before


def test_unringing_agrees_with_mrtrix(tmp_path, mrtrix, reference_data):
    scan = read_scan(reference_data / "scans/sub-xa30/dwi/sub-xa30_dir-AP_dwi.nii.gz").select(
        [0, 1]
    )
    mrtrix("mrdegibbs", store(scan, tmp_path / "in.nii"), tmp_path / "out.nii")
    theirs = read_image(tmp_path / "out.nii")[0].clip(0) - scan.data
    assert np.corrcoef(theirs.ravel(), (unring_slices(scan).data - scan.data).ravel())[0, 1] > 0.95


@pytest.mark.parametrize("step", [unring_slices, lambda scan: denoise(scan, scan.mean_b0 > 300)])
def test_the_axis_order_does_not_matter(tmp_path, step):
    scan = phantom(noise=20)[0]
    turned = step(read_scan(store(scan, tmp_path / "dwi.nii", AXIS_ORDERS[29])))
    difference = resample(turned.data, turned.grid, scan.grid, order=0) - step(scan).data
    assert np.percentile(np.abs(difference), 99) < 0.1


@pytest.mark.parametrize(
    ("sidecar", "axis"),
    [({}, 1), ({"SliceEncodingDirection": "k-"}, 2), ({"SliceTiming": [0.0] * 80}, 2)],
)
def test_the_sidecar_overrules_the_guess_of_the_slices(sidecar, axis):
    assert slice_axis(Grid.centred((96, 72, 80), 2.0), sidecar) == axis
