"""The files of tractography: FODs in, and streamlines in world RAS+ millimetres out."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel.streamlines import ArraySequence, Field, LazyTractogram, TrkFile
from nibabel.streamlines.tractogram_file import DataError, HeaderError

from ..dwi.grids import Grid
from ..dwi.harmonics import coefficient_count, order_of
from ..dwi.nifti import read_image
from ..errors import InputError
from ..io.text import require_file
from .methods import FORMATS

#: Each streamline is a (P, 3) array.
Streamlines = Sequence[np.ndarray] | ArraySequence
#: What the readers raise for a file that is cut short or is of another format.
_DAMAGE = (zipfile.BadZipFile, zlib.error, HeaderError, DataError, KeyError, TypeError, ValueError)
#: In mm. A power of two, so that the low bits of each float are zero.
_COMPACT_STEP = 1 / 8
#: In voxels. No point lies nearer a face of the grid, so that float32 keeps it inside.
_INSET = 1e-3
#: Streamlines that are written together.
_BATCH = 1000


def read_fod(path: Path) -> tuple[np.ndarray, Grid]:
    """Read an FOD image (X, Y, Z, C) of even MRtrix3 harmonics, of order 2 or more, and its grid.

    Raises `InputError` if its number of volumes fits no such order.
    """
    fod, grid = read_image(path)
    count = fod.shape[3] if fod.ndim == 4 else 1
    if count < 6 or count != coefficient_count(order_of(count)):
        raise InputError(
            path,
            f"its count of volumes is {count}, where an FOD has 6, 15, 28, 45, 66 or so on",
            "Give the white-matter harmonics from ulfdmri-tool fod or MRtrix3's dwi2fod",
        )
    return fod, grid


def read_map(path: Path, grid: Grid) -> np.ndarray:
    """Read a scalar map (X, Y, Z), with 0 for NaN and infinity.

    Raises `InputError` unless it is one volume on ``grid``.
    """
    values, own_grid = read_image(path)
    if not own_grid.matches(grid) or values.size != np.prod(grid.shape):
        raise InputError(
            path, "it is not one volume on the FOD's grid", "Resample it to that grid"
        )
    return np.nan_to_num(values.reshape(grid.shape), posinf=0, neginf=0)


def tractogram_format(path: Path) -> str:
    """A tractogram's format by its extension: ``trx``, ``tck`` or ``trk``.

    Raises `InputError` for any other.
    """
    extension = path.suffix.removeprefix(".")
    if extension not in FORMATS:
        raise InputError(
            path, "the name gives no known tractogram format", "End it in .trx, .tck or .trk"
        )
    return extension


def write_tractogram(
    path: Path, streamlines: Streamlines, grid: Grid, compact: bool = False
) -> None:
    """Save streamlines, each (P, 3) in world RAS+ mm, as TRX, TCK or TRK by the path's extension.

    TRX and TRK record ``grid`` as the image that the streamlines belong to. A ``compact`` TRX file
    is compressed, and has its points rounded to 1/8 mm.
    """
    match tractogram_format(path):
        case "trx":
            _write_trx(path, streamlines, grid, compact)
        case "tck":
            _write_tck(path, streamlines, grid)
        case "trk":
            header = {
                Field.DIMENSIONS: grid.shape,
                Field.VOXEL_SIZES: grid.voxel_size,
                Field.VOXEL_TO_RASMM: grid.affine,
                Field.VOXEL_ORDER: "".join(nib.aff2axcodes(grid.affine)),
            }
            tractogram = LazyTractogram(
                lambda: (_within(line, grid) for line in streamlines), affine_to_rasmm=np.eye(4)
            )
            TrkFile(tractogram, header).save(path)


def read_tractogram(path: Path) -> list[np.ndarray]:
    """Read the streamlines, each (P, 3) in world RAS+ mm, of a TRX, TCK or TRK file."""
    require_file(path)
    kind = tractogram_format(path)
    try:
        return _read_trx(path) if kind == "trx" else list(nib.streamlines.load(path).streamlines)
    except _DAMAGE as error:
        cause = f"it is not a whole {kind.upper()} file"
        raise InputError(path, cause, "Copy or track it again") from error


def _read_trx(path: Path) -> list[np.ndarray]:
    """The streamlines (P, 3) of a TRX file, in world RAS+ mm.

    trx-python is not used: it opens a file for writing too, which fails on one that is read-only.
    """
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
        if not header["NB_STREAMLINES"]:
            return []
        positions = _trx_array(archive, "positions.3").reshape(header["NB_VERTICES"], 3)
        # Older files lack the last offset, which is the count of vertices.
        starts = _trx_array(archive, "offsets")[: header["NB_STREAMLINES"]].tolist()
    return [positions[start:end].copy() for start, end in pairwise([*starts, len(positions)])]


def _trx_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """The flat, little-endian array in a TRX archive's member ``name.dtype``."""
    for dtype in ("float16", "float32", "float64", "uint32", "uint64", "int32", "int64"):
        if (member := f"{name}.{dtype}") in archive.namelist():
            return np.frombuffer(archive.read(member), np.dtype(dtype).newbyteorder("<"))
    raise KeyError(name)


def _write_tck(path: Path, streamlines: Streamlines, grid: Grid) -> None:
    """Write streamlines in world RAS+ mm as a TCK file.

    NiBabel's writer is not used, as it takes longer than tracking does.
    """
    header = (
        f"mrtrix tracks\ncount: {len(streamlines):010}\ndatatype: Float32LE\nfile: . 67\nEND\n"
    )
    gap = np.full((1, 3), np.nan, "<f4")
    with path.open("wb") as file:
        file.write(header.encode())
        for batch in _batches(streamlines):
            points = np.concatenate([x for line in batch for x in (line, gap)], dtype="<f4")
            file.write(_within(points, grid).data)
        file.write(np.full(3, np.inf, "<f4").data)


def _batches(streamlines: Streamlines) -> Iterator[list[np.ndarray]]:
    remaining = iter(streamlines)
    while batch := list(islice(remaining, _BATCH)):
        yield batch


def _write_trx(path: Path, streamlines: Streamlines, grid: Grid, compact: bool) -> None:
    """Write streamlines in world RAS+ mm as a TRX file, rounded and compressed if ``compact``.

    trx-python saves by way of several whole copies, some in the system's temporary folder.
    """
    offsets = np.cumsum([0, *map(len, streamlines)], dtype="<u8")
    header = {
        "DIMENSIONS": list(map(int, grid.shape)),
        "VOXEL_TO_RASMM": grid.affine.tolist(),
        "NB_VERTICES": int(offsets[-1]),
        "NB_STREAMLINES": len(streamlines),
    }
    # A bare ZipInfo has a fixed date, so equal streamlines give equal files.
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        archive.writestr(zipfile.ZipInfo("offsets.uint64"), offsets.tobytes())
        positions = zipfile.ZipInfo("positions.3.float32")
        positions.file_size = 12 * int(offsets[-1])
        positions.compress_type = zipfile.ZIP_DEFLATED if compact else zipfile.ZIP_STORED
        with archive.open(positions, "w") as file:
            if compact:
                # The same format as zipfile's own compressor makes, in a tenth of the time.
                vars(file)["_compressor"] = isal_zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
            for batch in _batches(streamlines):
                points = np.concatenate(batch, dtype="<f4")
                if compact:
                    points = np.rint(points / _COMPACT_STEP) * _COMPACT_STEP
                file.write(_within(points, grid).tobytes())


def _within(points: np.ndarray, grid: Grid) -> np.ndarray:
    """Points (P, 3) in world mm, with those less than a voxel outside the grid moved inside it.

    Rounding, and tracking on cubic voxels, put some there. DIPY refuses a file that has any.
    """
    voxels = grid.voxel_rows(points)
    clipped = voxels.clip(_INSET - 0.5, np.array(grid.shape)[:, None] - 0.5 - _INSET)
    beyond = np.abs(voxels - clipped).max(axis=0)
    if (near := (beyond > 0) & (beyond < 1)).any():
        points = points.copy()
        points[near] = grid.to_world(clipped[:, near].T)
    return points
