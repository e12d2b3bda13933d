import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import shaded_head
from low_field_head import head, scanned
from testbed.oblique_phantom import AXIS_ORDERS, phantom
from testbed.scalp import outer_share
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import ProcessingError
from ulfdmri.algorithms.preprocess.mask import brain_mask


def dice(one, other):
    return 2 * np.sum(one & other) / (one.sum() + other.sum())


def test_bright_fat_stays_out():
    scan, truth = scanned().scan, scanned().mask
    mask, fat = brain_mask(scan), resample(head().head.fat, head().grid, scan.grid)
    assert dice(mask, truth) > 0.95
    assert mask[fat > 0.6 * fat.max()].mean() < 0.01


def test_in_long_tr_contrast_neither_scalp_nor_eyes_get_in():
    brain, simulation = shaded_head.brain(), shaded_head.shaded()
    mask = brain_mask(simulation.scan)
    assert dice(mask, simulation.mask) > 0.95
    for tissue in (brain.anatomy.scalp, brain.anatomy.eyes):
        assert mask[resample(tissue, brain.grid, simulation.scan.grid) > 0.5].mean() < 0.02


def test_signal_that_distortion_piled_up_under_a_dark_scalp_is_kept():
    scan, truth = shaded_head.shaded().scan, shaded_head.shaded().mask
    side = np.argwhere(truth)[np.argwhere(truth)[:, 0].argmax()]
    pile = np.linalg.norm(np.indices(truth.shape).T - side, axis=-1).T < 2.5
    piled = np.where(pile[..., None], 3 * np.median(scan.data[truth], axis=0), scan.data)
    dark = ndimage.binary_dilation(truth) | pile
    assert brain_mask(scan.with_data(piled * np.where(dark, 1, 0.4)[..., None]))[pile].all()


def test_one_direction_is_enough():
    assert dice(brain_mask(scanned().scan.select([2, 0])), scanned().mask) > 0.94


def test_a_slab():
    scan, box = scanned().scan, np.s_[0:56, 0:64, 31:36]
    slab = Scan(scan.data[box], scan.grid.cropped(box).affine, scan.gradients)
    assert dice(brain_mask(slab), scanned().mask[box]) > 0.95


def test_a_small_head():
    scan = scanned().scan
    small = Scan(scan.data, np.diag([0.65, 0.65, 0.65, 1]) @ scan.affine, scan.gradients)
    assert dice(brain_mask(small), scanned().mask) > 0.94


def test_a_stripped_scan_keeps_its_brain():
    scan, truth = scanned().scan, scanned().mask
    assert dice(brain_mask(scan.with_data(scan.data * truth[..., None])), truth) > 0.97


@pytest.mark.parametrize(("b0", "weighted"), [(1.3, 1.9), (0.6, 0.2)], ids=["infarct", "cavity"])
def test_a_large_lesion_at_the_skull_is_kept(b0, weighted):
    scan, truth = scanned().scan, scanned().mask
    lesion = truth & (np.linalg.norm(scan.grid.points() - [50, 0, 15], axis=-1) < 35)
    factor = np.where(lesion[..., None], np.where(scan.gradients.is_b0, b0, weighted), 1)
    core = lesion & ndimage.binary_erosion(truth)
    assert brain_mask(scan.with_data(scan.data * factor))[core].mean() > 0.9


@pytest.mark.parametrize("order", [13, 29, 46])
def test_the_order_of_storage_does_not_matter(order):
    scan, order = scanned().scan, AXIS_ORDERS[order]
    stored = nib.Nifti1Image(scan.data, scan.affine).as_reoriented(order)
    mask = brain_mask(Scan(np.asarray(stored.dataobj), stored.affine, scan.gradients))
    assert dice(mask, nib.orientations.apply_orientation(brain_mask(scan), order)) > 0.9999


def test_a_speck_is_no_brain():
    scan = phantom()[0]
    speck = np.zeros_like(scan.data)
    speck[10, 10, 10] = 1
    with pytest.raises(ProcessingError, match="No brain"):
        brain_mask(scan.with_data(speck))


@pytest.mark.parametrize("patient", ["01", "02", "03"])
def test_real_55_mt_slices_keep_their_lesion_and_lose_their_scalp(reference_data, patient):
    scan = read_scan(reference_data / f"ulf55/sub-{patient}/dwi/sub-{patient}_dwi.nii.gz")
    mask = brain_mask(scan)
    assert outer_share(mask, scan) <= 0.1
    for b0, inside in zip(scan.mean_b0.T, mask.T, strict=True):
        head = ndimage.binary_fill_holes(ndimage.gaussian_filter(b0, 2) > 0.4 * b0[inside].mean())
        assert inside[ndimage.distance_transform_edt(head) > 28].mean() > 0.99
        # In each patient, the lesion is the brightest large thing in the b0.
        assert inside.flat[ndimage.gaussian_filter(b0, 5).argmax()]


def test_the_mask_does_not_leak_into_a_real_scalp_that_is_dim(reference_data):
    scan = read_scan(reference_data / "ulf55/sub-02/dwi/sub-02_dwi.nii.gz")
    mask = brain_mask(scan)
    around = ndimage.gaussian_filter(1.0 * ~mask, (1, 1, 0))[..., None]
    dim = brain_mask(scan.with_data(scan.data * (1 - 0.4 * around)))
    assert np.sum(dim & (ndimage.distance_transform_edt(~mask, scan.grid.voxel_size) > 4)) < (
        0.003 * mask.sum()
    )
