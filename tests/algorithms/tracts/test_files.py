import builtins
import io
import zipfile

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tubes import line
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.errors import InputError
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


@pytest.mark.parametrize("extension", FORMATS)
def test_a_read_only_file_opens(tmp_path, monkeypatch, extension):
    path, real_open = tmp_path / f"tracts.{extension}", open
    write_tractogram(path, STREAMLINES, GRID)

    # Root may write to any file, so permissions alone would prove nothing.
    def read_only_open(file, mode="r", *args, **kwargs):
        if str(file) == str(path) and set(mode) & set("wax+"):
            raise PermissionError(file)
        return real_open(file, mode, *args, **kwargs)

    for module in builtins, io:
        monkeypatch.setattr(module, "open", read_only_open)
    np.testing.assert_allclose(read_tractogram(path)[1], STREAMLINES[1], atol=1e-3)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_trx_files_of_the_reference_library_are_read(tmp_path, compression, dtype):
    from trx import trx_file_memmap

    ours, theirs = tmp_path / "ours.trx", tmp_path / "theirs.trx"
    write_tractogram(ours, STREAMLINES, GRID)
    trx = trx_file_memmap.load(str(ours)).to_memory()
    trx.streamlines._data = trx.streamlines._data.astype(dtype)
    trx.streamlines._offsets = trx.streamlines._offsets.astype(np.uint32)
    trx_file_memmap.save(trx, str(theirs), compression)
    for read, written in zip(read_tractogram(theirs), trx.streamlines, strict=True):
        np.testing.assert_array_equal(read, written, strict=True)


def test_a_trx_file_may_be_empty(tmp_path):
    write_tractogram(tmp_path / "tracts.trx", [], GRID)
    assert read_tractogram(tmp_path / "tracts.trx") == []


@pytest.mark.parametrize("extension", ["trx", "tck", "trk"])
@pytest.mark.parametrize("length", [20, -10])
def test_a_truncated_file_is_refused(tmp_path, extension, length):
    path = tmp_path / f"tracts.{extension}"
    write_tractogram(path, STREAMLINES, GRID)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=f"not a whole {extension.upper()} file"):
        read_tractogram(path)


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
