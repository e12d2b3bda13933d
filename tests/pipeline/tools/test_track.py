import numpy as np
import pytest

from tubes import OBLIQUE, course_error, tube
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.tracts.files import read_tractogram
from ulfdmri.pipeline.cli import app, tool
from ulfdmri.pipeline.cli.tool import main

GRID = Grid.centred((20, 20, 20), 2.5)


@pytest.fixture
def fod(tmp_path):
    harmonics, mask = tube(GRID, OBLIQUE, radius=15)
    # MRtrix3 may leave NaN outside its mask.
    write_image(tmp_path / "fod.nii", np.where(mask[..., None], harmonics, np.nan), GRID.affine)
    write_image(tmp_path / "mask.nii", mask, GRID.affine)
    return tmp_path / "fod.nii"


def test_it_writes_as_many_streamlines_as_asked(fod):
    out = fod.with_name("out.trk")
    assert main(["track", fod, out, "--streamlines", 77, "--tracking", "deterministic"]) == 0
    assert len(read_tractogram(out)) == 77
    assert course_error(read_tractogram(out), OBLIQUE) < 7


def test_it_reads_an_fod_as_mrtrix_does(fod, mrtrix):
    mask, ours, theirs = (fod.with_name(name) for name in ("mask.nii", "ours.tck", "theirs.tck"))
    mrtrix("tckgen", fod, theirs, "-seed_image", mask, "-select", 20, "-algorithm", "SD_Stream")
    assert main(["track", fod, ours, "--mask", mask, "--streamlines", 100]) == 0
    reference = max(read_tractogram(theirs), key=len)
    assert course_error(read_tractogram(ours), reference[-1] - reference[0]) < 7


def test_unusable_files_are_refused(fod, capsys):
    out, small = fod.with_name("out.tck"), fod.with_name("small.nii")
    write_image(small, np.ones((4, 4, 4, 12)), GRID.affine)
    for words, message in [
        ([small, out], "volumes is 12"),
        ([fod, out, "--fa", small], "FOD's grid"),
        ([fod, out.with_suffix(".vtk")], ".trx, .tck or .trk"),
    ]:
        assert main(["track", *words]) == 65
        assert message in " ".join("".join(capsys.readouterr()).split())
    assert not out.exists()


def test_the_number_of_streamlines_has_a_limit(tmp_path, capsys):
    commands = {tool.main: ["track", "a.nii", "b.tck"], app.main: ["in", tmp_path, "participant"]}
    for run, words in commands.items():
        with pytest.raises(SystemExit):
            run([*words, "--streamlines", 10**12])
        assert "100000000" in capsys.readouterr().err.replace(",", "")
