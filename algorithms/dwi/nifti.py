"""NIfTI images, read with the checks that an untrusted file needs."""

import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from ..errors import InputError, warn
from ..io.text import require_file
from ..numerics.rounding import with_significant_bits
from ..numerics.volumes import batches, copy_by_planes
from .grids import Grid

#: The most values in one image: about four times a whole HCP diffusion series.
MAX_VALUES = 2**32
#: Deflate cannot shrink a file by more than about 1032 times.
_MAX_COMPRESSION = 1100
#: By NIfTI's codes for the metre and the micrometre.
_MILLIMETRES_PER_UNIT = {1: 1000.0, 3: 0.001}
_DAMAGE: tuple[type[Exception], ...] = (
    ImageFileError,
    HeaderDataError,
    OSError,
    EOFError,
    zlib.error,
    cast(type[Exception], isal_zlib.error),
    ValueError,
)
#: NIfTI's codes for a scanner's own world, and for MNI152.
SCANNER_XFORM, MNI_XFORM = 1, 4


def read_image(path: Path, volumes: int | None = None) -> tuple[np.ndarray, Grid]:
    """Read a 3D or 4D NIfTI image as scaled float32 values, with its grid in world RAS+ mm.

    With ``volumes``, only that many volumes of a series are read, from the first on.
    """
    with _opened(path) as image:
        grid = Grid(image.shape[:3], _affine(image, path))
        with igzip.open(path) if path.suffix == ".gz" else nullcontext(path) as source:
            # ISA-L unpacks several times as fast as the gzip module, which NiBabel would take.
            cast(ArrayProxy, image.dataobj).file_like = source
            if volumes and image.ndim == 4:
                return np.asarray(image.dataobj[..., :volumes], np.float32), grid
            data = image.get_fdata(dtype=np.float32, caching="unchanged")
    return data.reshape(*grid.shape, -1) if data.ndim > 4 else data, grid


def read_header(path: Path) -> tuple[Grid, int]:
    """An image's grid and its number of volumes."""
    with _opened(path) as image:
        return Grid(image.shape[:3], _affine(image, path)), math.prod(image.shape[3:])


def read_mask(path: Path, grid: Grid) -> np.ndarray:
    """Read a NIfTI mask (X, Y, Z), which is true where the image is positive.

    Raises `InputError` if it is empty or not on ``grid``.
    """
    data, mask_grid = read_image(path)
    if not mask_grid.matches(grid) or data.size != math.prod(grid.shape):
        raise InputError(path, "the mask is not on the image's grid", "Resample it to that grid")
    mask = data.reshape(grid.shape) > 0
    if not mask.any():
        raise InputError(
            path, "the mask is empty", "Give one that is above zero where it should count"
        )
    return mask


def read_drawn_mask(path: Path) -> tuple[np.ndarray, Grid]:
    """Read a NIfTI mask (X, Y, Z), which may be empty, with its own grid.

    A positive voxel is true from 0.5, or from half the highest value if that is less. Raises
    `InputError` for an image of several volumes.
    """
    image, grid = read_image(path)
    if image.size != math.prod(grid.shape):
        raise InputError(path, "it has several volumes", "Give one mask")
    image = np.nan_to_num(image).reshape(grid.shape)
    return (image > 0) & (image >= min(image.max() / 2, 0.5)), grid


def read_xform_code(path: Path) -> int:
    """NIfTI's code for the kind of world that an image lies in, such as 4 for MNI152."""
    with _opened(path) as image:
        return int(image.header["sform_code"] or image.header["qform_code"])


def write_image(
    path: Path,
    data: np.ndarray,
    affine: np.ndarray,
    xform_code: int = SCANNER_XFORM,
    bits: int | None = None,
) -> None:
    """Write a NIfTI image: a mask as uint8, signed integers as int32, and the rest as float32.

    The ``affine`` (4, 4), from voxels to RAS+ mm, becomes both qform and sform, with NIfTI's
    ``xform_code``. With ``bits``, floats keep only that many significant bits, and so compress.
    """
    dtype = np.dtype({"b": "u1", "i": "i4"}.get(data.dtype.kind, "f4"))
    # NiBabel makes the header. Its own writer would hold two more copies of the values.
    image = nib.Nifti1Image(np.broadcast_to(dtype.type(0), data.shape), affine)
    image.set_qform(affine, code=xform_code)
    image.set_sform(affine, code=xform_code)
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_slope_inter(1, 0)
    volumes = data.reshape(*data.shape[:3], -1, order="F")
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("wb"))
        if path.suffix == ".gz":
            file = stack.enter_context(igzip.IGzipFile("", "wb", 1, file, mtime=0))
        image.header.write_to(file)
        for batch in batches(volumes.shape[3]):
            part = volumes[..., batch]
            part = copy_by_planes(part, np.empty(part.shape, dtype, order="F")).T
            file.write(with_significant_bits(part, bits) if bits and dtype.kind == "f" else part)


def stem(path: Path) -> Path:
    """The path without ``.nii`` or ``.nii.gz``."""
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii"))


@contextmanager
def _opened(path: Path) -> Iterator[nib.Nifti1Image]:
    require_file(path)
    try:
        image = nib.load(path, mmap=False)
        if not isinstance(image, nib.Nifti1Image):
            raise InputError(path, "it is not a NIfTI image", "Convert it with dcm2niix")
        _check_size(image, path)
        yield image
    except InputError:
        raise
    except _DAMAGE as error:
        detail = str(error).partition("\n")[0]
        raise InputError(
            path,
            f"the image is truncated or unreadable ({detail})",
            "Copy, fetch or convert it again",
        ) from None


def _check_size(image: nib.Nifti1Image, path: Path) -> None:
    shape = image.shape
    dtype = image.get_data_dtype()
    size = "×".join(map(str, shape))
    if len(shape) < 3 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(path, f"its shape is {size}", "Give a 3D or 4D image")
    if dtype.kind not in "iuf":
        raise InputError(path, f"its values are of type {dtype}", "Give a magnitude image")
    values = math.prod(map(int, shape))
    if values > MAX_VALUES:
        raise InputError(
            path,
            f"the header claims {size} values, above the limit of {MAX_VALUES:,}",
            "Convert the image again, or split the series",
        )
    compression = _MAX_COMPRESSION if path.suffix == ".gz" else 1
    if values * dtype.itemsize > path.stat().st_size * compression:
        raise InputError(
            path,
            f"the file is truncated: it is too small for the {size} values of its header",
            "Copy, fetch or convert it again",
        )


def _affine(image: nib.Nifti1Image, path: Path) -> np.ndarray:
    sform = image.get_sform(coded=True)[0]
    qform = _qform(image.header)
    affine = qform if sform is None else sform
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError(
            path,
            "its header gives no usable orientation, so left cannot be told from right",
            "Convert it again, or set its sform",
        )
    if qform is not None and not np.allclose(affine, qform, atol=0.01):
        warn(
            f"{path.name}: the qform and the sform disagree. The sform was used. "
            "Check left and right against the scanner's images."
        )
    scale = _MILLIMETRES_PER_UNIT.get(int(image.header["xyzt_units"]) % 8, 1.0)
    return np.diag([scale, scale, scale, 1.0]) @ affine


def _qform(header: nib.Nifti1Header) -> np.ndarray | None:
    """The header's qform (4, 4), or None if it is not set.

    A quaternion that rounding has left a little longer than 1 is normalised, as NiBabel refuses
    it.
    """
    header = header.copy()
    names = ("quatern_b", "quatern_c", "quatern_d")
    length = float(np.linalg.norm([header[name] for name in names]))
    if length > 1:
        for name in names:
            header[name] /= length
    return header.get_qform(coded=True)[0]


def read_peaks(path: Path) -> tuple[np.ndarray, Grid]:
    """Read a NIfTI image of fibre peaks as vectors (X, Y, Z, peaks, 3), with its grid.

    Each peak is three volumes, x, y and z, whose frame and length are kept as stored. NaN becomes
    0.
    """
    image, grid = read_image(path)
    if image.ndim != 4 or image.shape[3] % 3:
        raise InputError(path, "its volumes are not in threes", "Give x, y and z for each peak")
    return np.nan_to_num(image).reshape(*grid.shape, -1, 3), grid
