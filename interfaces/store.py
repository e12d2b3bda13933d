"""Work files, which pass between steps: uncompressed, exact, and private to one version."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms.connectome.tractogram import Tractogram
from ..algorithms.dwi.gradients import Gradients
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.scan import Scan
from ..algorithms.dwi.tensor import Tensor


def save_scan(scan: Scan, name: str = "scan") -> str:
    """Write a series into the current folder, without loss, and return the path."""
    table = scan.gradients
    return _save(
        name, scan.data, scan.affine, table.bvals, table.directions, scan.acquired_voxel_size
    )


def load_scan(path: str | Path) -> Scan:
    """Load a series with its gradient table and acquired voxel size from a work file."""
    data, affine, bvals, directions, resolution = _load(path)
    return Scan(data, affine, Gradients(bvals, directions), resolution)


def save_object(name: str, value: object) -> str:
    """Pickle anything that is no image into the current folder, and return the path.

    Nipype's own results in that folder are pickled too.
    """
    path = Path.cwd() / f"{name}.pickle"
    path.write_bytes(pickle.dumps(value))
    return str(path)


def load_object(path: str | Path) -> Any:
    """Unpickle the object that `save_object` stored."""
    return pickle.loads(Path(path).read_bytes())


def save_image(name: str, data: np.ndarray, grid: Grid) -> str:
    """Write an image (X, Y, Z, ...) and its affine into the current folder; return the path."""
    return _save(name, data, grid.affine)


def load_image(path: str | Path) -> tuple[np.ndarray, Grid]:
    """Load an image (X, Y, Z, ...) and its grid from a work file."""
    data, affine = _load(path)
    return data, Grid(data.shape[:3], affine)


def load_mask(path: str | Path) -> np.ndarray:
    """Load a mask (X, Y, Z) from a work file, without its grid."""
    return load_image(path)[0]


def save_tensor(tensor: Tensor, grid: Grid) -> str:
    """Write a tensor image and its affine into the current folder, and return the path."""
    return _save("tensor", tensor.diffusivity, tensor.s0, grid.affine)


def load_tensor(path: str | Path) -> tuple[Tensor, Grid]:
    """The tensor image that `save_tensor` stored, in mm²/s and world RAS+, and its grid."""
    diffusivity, s0, affine = _load(path)
    return Tensor(diffusivity, s0), Grid(s0.shape, affine)


def save_tractogram(streamlines: Sequence[np.ndarray]) -> str:
    """Write streamlines (world RAS+ mm) into the current folder; return their points' path."""
    path = Path.cwd() / "points.npy"
    np.save(path.with_name("counts.npy"), Tractogram.of(streamlines, path).counts)
    return str(path)


def load_tractogram(path: str | Path) -> Tractogram:
    """The streamlines that `save_tractogram` stored, in world RAS+ mm and memory-mapped."""
    return Tractogram(np.load(path, "r"), np.load(Path(path).with_name("counts.npy")))


def _save(name: str, *arrays: np.ndarray) -> str:
    """Write arrays one after another into a file in the current folder, and return its path.

    NumPy's own archives spend most of their time on checksums.
    """
    path = Path.cwd() / f"{name}.arrays"
    with path.open("wb") as file:
        for array in arrays:
            np.save(file, array)
    return str(path)


def _load(path: str | Path) -> list[np.ndarray]:
    arrays = []
    with Path(path).open("rb") as file:
        while file.peek(1):
            arrays.append(np.load(file))
    return arrays
