"""Work files, which pass between steps: uncompressed, exact, and private to one version."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms.dwi.gradients import Gradients
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.scan import Scan
from ..algorithms.dwi.tensor import Tensor


def save_scan(scan: Scan) -> str:
    table = scan.gradients
    return _save(
        "scan", scan.data, scan.affine, table.bvals, table.directions, scan.true_voxel_size
    )


def load_scan(path: str | Path) -> Scan:
    data, affine, bvals, directions, resolution = _load(path)
    return Scan(data, affine, Gradients(bvals, directions), resolution)


def save_object(name: str, value: object) -> str:
    """Anything that is no image. It is pickled, as Nipype's own results in this folder are."""
    path = Path.cwd() / f"{name}.pickle"
    path.write_bytes(pickle.dumps(value))
    return str(path)


def load_object(path: str | Path) -> Any:
    """What `save_object` stored."""
    return pickle.loads(Path(path).read_bytes())


def save_image(name: str, data: np.ndarray, grid: Grid) -> str:
    return _save(name, data, grid.affine)


def load_image(path: str | Path) -> tuple[np.ndarray, Grid]:
    data, affine = _load(path)
    return data, Grid(data.shape[:3], affine)


def load_mask(path: str | Path) -> np.ndarray:
    return load_image(path)[0]


def save_tensor(tensor: Tensor, grid: Grid) -> str:
    return _save("tensor", tensor.diffusivity, tensor.s0, grid.affine)


def load_tensor(path: str | Path) -> tuple[Tensor, Grid]:
    diffusivity, s0, affine = _load(path)
    return Tensor(diffusivity, s0), Grid(s0.shape, affine)


def _save(name: str, *arrays: np.ndarray) -> str:
    path = Path.cwd() / f"{name}.npz"
    np.savez(path, *arrays)
    return str(path)


def _load(path: str | Path) -> list[np.ndarray]:
    with np.load(path) as archive:
        return list(archive.values())
