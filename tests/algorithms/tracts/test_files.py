import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tubes import line
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.tracts.files import read_tractogram, write_tractogram
from ulfdmri.algorithms.tracts.methods import FORMATS

AFFINE = np.eye(4)
AFFINE[:3, :3] = Rotation.from_euler("xz", [70, 20], degrees=True).as_matrix() * [-2, 2, 3]
GRID = Grid((30, 40, 20), AFFINE)
STREAMLINES = [
    GRID.to_world(line((2, 3, 4), (20, 30, 10))),
    GRID.to_world(line((9, 9, 9), (9, 20, 9), (1, 20, 2)))[::-1],
]


@pytest.mark.parametrize("extension", FORMATS)
def test_streamlines_come_back_in_world_millimetres(tmp_path, extension):
    path = tmp_path / f"tracts.{extension}"
    write_tractogram(path, STREAMLINES, GRID)
    for read, written in zip(read_tractogram(path), STREAMLINES, strict=True):
        np.testing.assert_allclose(read, written, atol=1e-3)


@pytest.mark.parametrize("extension", ["trx", "trk"])
def test_dipy_finds_the_streamlines_inside_their_image(tmp_path, extension):
    from dipy.io.streamline import load_tractogram

    path = tmp_path / f"tracts.{extension}"
    write_tractogram(path, STREAMLINES, GRID)
    tractogram = load_tractogram(str(path), "same", bbox_valid_check=True)
    tractogram.to_vox()
    np.testing.assert_allclose(tractogram.streamlines[0][-1], (20, 30, 10), atol=1e-3)


def test_mrtrix_reads_the_same_points(tmp_path, mrtrix):
    write_tractogram(tmp_path / "tracts.tck", STREAMLINES, GRID)
    mrtrix("tckconvert", tmp_path / "tracts.tck", tmp_path / "line-[].txt")
    read = np.loadtxt(sorted(tmp_path.glob("line-*"))[1])
    np.testing.assert_allclose(read, STREAMLINES[1], atol=1e-3)
