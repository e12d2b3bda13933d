import numpy as np
import pytest

from shaded_head import gain, shaded
from ulfdmri.algorithms.bias.methods import BIAS
from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.pipeline.cli.tool import main


@pytest.fixture
def debias(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(tmp_path / "mask.nii", shaded().mask, shaded().scan.affine)

    def run(scan, *flags):
        write_scan(scan, "in.nii")
        return main(["debias", "in.nii", "out.nii", "--mask", "mask.nii", "--nprocs", "1", *flags])

    return run


def test_repeats_the_library_and_saves_the_gain(debias, tmp_path):
    scan = shaded().scan
    assert debias(scan, "--gain", "gain.nii") == 0
    saved = read_image(tmp_path / "gain.nii")[0]
    assert np.abs(np.log(saved / gain()))[shaded().mask].max() < 0.02
    assert np.allclose(read_scan("out.nii").data * saved, scan.data, rtol=1e-5)


def test_three_directions_need_n4_which_removes_most_of_the_common_gain(debias, tmp_path):
    scan = shaded().scan.select(slice(4))
    assert debias(scan) == 65
    assert not (tmp_path / "out.nii").exists()
    assert debias(scan, "--method", "n4") == 0
    b0, mask = scan.gradients.is_b0.argmax(), shaded().mask
    true = shaded().bias_field[mask, b0]
    found = scan.mean_b0[mask] / read_scan("out.nii").mean_b0[mask]
    assert np.log(found / true).std() < 0.65 * np.log(true).std()


@pytest.mark.parametrize("flags", [["--gain", "in.nii"], ["--atlas", "mask.nii"]])
def test_refuses_to_replace_an_input_or_to_read_another_file_as_atlas(debias, flags):
    assert debias(shaded().scan, *flags) == 65


@pytest.mark.parametrize(
    ("volumes", "ulf", "method"), [(12, True, "beta-dsw"), (4, True, "n4"), (12, False, "n4")]
)
def test_auto(volumes, ulf, method):
    protocol = Protocol(shaded().scan.grid, shaded().scan.gradients[:volumes], ulf)
    assert BIAS.choose("auto", protocol).method == method
