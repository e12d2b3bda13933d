import gzip

import nibabel as nib
import numpy as np
import pytest

from testbed.oblique_phantom import phantom, store
from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.errors import InputError, ScanWarning

SCAN = phantom(tilted=True)[0]


@pytest.fixture
def image(tmp_path):
    return store(SCAN, tmp_path / "dwi.nii.gz")


def test_integers_with_a_slope(image):
    nib.save(nib.Nifti1Image(SCAN.data / 1e4, SCAN.affine, dtype=np.int16), image)
    assert nib.load(image).dataobj.slope != 1
    np.testing.assert_allclose(read_scan(image).data * 1e4, SCAN.data, atol=0.1)


def test_the_sform_wins_and_both_are_written_alike(image, tmp_path):
    nifti = nib.Nifti1Image(SCAN.data, SCAN.affine)
    nifti.header.set_qform(np.eye(4), code=1)
    nib.save(nifti, image)
    with pytest.warns(ScanWarning, match="sform was used"):
        write_scan(read_scan(image), tmp_path / "out.nii")
    written = nib.load(tmp_path / "out.nii")
    np.testing.assert_allclose(
        [written.get_qform(), written.get_sform()], [SCAN.affine] * 2, atol=1e-4
    )


def test_a_header_in_metres(image):
    nifti = nib.Nifti1Image(SCAN.data, np.diag([1e-3, 1e-3, 1e-3, 1]) @ SCAN.affine)
    nifti.header.set_xyzt_units("meter")
    nib.save(nifti, image)
    np.testing.assert_allclose(read_scan(image).affine, SCAN.affine, atol=1e-3)


def test_nan_and_negative_values_are_counted_and_the_input_is_untouched(tmp_path):
    data = SCAN.data.copy()
    data[10, 10, :3, 1], data[11, 11, :2, 2] = np.nan, -5
    image = store(SCAN.with_data(data), tmp_path / "dwi.nii")
    before = image.read_bytes()
    with pytest.warns(ScanWarning, match="3 NaN or infinite and 2 negative"):
        np.testing.assert_array_equal(read_scan(image).data, np.nan_to_num(data).clip(0))
    assert image.read_bytes() == before


def truncate(image):
    image.write_bytes(image.read_bytes()[:-2000])


def zero(image):
    store(SCAN.with_data(SCAN.data * 0), image)


def lose_a_volume(image):
    store(SCAN.with_data(SCAN.data * (np.arange(13) != 5)), image)


def annex(image):
    image.unlink()
    image.symlink_to("../.git/annex/objects/absent")


def pointer(image):
    image.write_text("/annex/objects/MD5E-s1--0.nii.gz\n")


def claim_size(shape):
    def damage(image):
        header = nib.load(image).header
        header.set_data_shape(shape)
        header["vox_offset"] = 352
        image.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))

    return damage


def lose_orientation(image):
    nib.save(nib.Nifti1Image(SCAN.data, None), image)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "truncated"),
        (zero, "all zero"),
        (lose_a_volume, r"volumes \[5\]"),
        (annex, "git annex get"),
        (pointer, "fetch"),
        (claim_size((30000, 30000, 30000, 13)), "above the limit"),
        (claim_size((600, 600, 600, 13)), "too small"),
        (lose_orientation, "left cannot be told from right"),
    ],
)
def test_unusable_images_are_refused(image, damage, message):
    damage(image)
    with pytest.raises(InputError, match=rf"dwi\.nii\.gz: .*{message}"):
        read_scan(image)
