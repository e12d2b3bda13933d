"""Reading and writing ``.bval`` and ``.bvec`` files. FSL's frame exists here and nowhere else."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..io.text import read_text
from .gradients import B0_THRESHOLD, Gradients
from .grids import nearest_rotation
from .spheres import normalised

#: A vector whose length is further from 1 than this is reported. Chosen by hand, well above the
#: rounding of a written table.
LENGTH_TOLERANCE = 0.05
#: No scanner reaches this b-value in s/mm²; a table above it is probably in s/m².
MAX_BVALUE = 100_000


def fsl_to_world(affine: np.ndarray) -> np.ndarray:
    """The orthogonal (3, 3) matrix from FSL's gradient frame to world RAS+.

    It is R·F, where R is the grid's axes, and F negates x if R is right-handed.
    """
    axes = nearest_rotation(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def read_table(
    bval: Path, bvec: Path, volumes: int | None = None, threshold: float = B0_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """Read b-values (N,) in s/mm² and vectors (N, 3) in FSL's frame.

    Their count is checked against the image's ``volumes``. The vectors are zero where the b-value
    is at most the ``threshold``.
    """
    bvals = read_bvals(bval)
    vectors = _read_vectors(bvec)
    if len(vectors) != len(bvals) or volumes not in (None, len(bvals)):
        image = "" if volumes is None else f"{volumes} volumes, "
        raise InputError(
            bval,
            f"the counts differ: {image}{len(bvals)} b-values, "
            f"and {len(vectors)} vectors in {bvec.name}",
            "Give one b-value and one vector per volume, or convert the series again",
        )
    undefined = (bvals > threshold) & ~np.isfinite(vectors).all(axis=1)
    if undefined.any():
        raise InputError(
            bvec,
            f"the direction is not a number for weighted {volume_list(undefined)}",
            "Restore the direction, or remove the volume from the image and both tables",
        )
    return bvals, np.where((bvals > threshold)[:, None], vectors, 0)


def world_gradients(
    bvals: np.ndarray, vectors: np.ndarray, affine: np.ndarray, source: Path
) -> tuple[Gradients, np.ndarray]:
    """Gradients in world RAS+, from b-values (N,) and vectors (N, 3) in FSL's frame.

    Trace volumes (weighted, with no direction) are dropped unless they are all there is. The
    second result (N,) is true for the volumes that are kept. Warnings name ``source``.
    """
    weighted = bvals > B0_THRESHOLD
    length = np.linalg.norm(vectors.clip(-1e6, 1e6), axis=1)
    directed = weighted & (length > 1e-3)
    trace = weighted & ~directed & directed.any()
    if trace.any():
        warn(
            f"{source.name}: dropped trace {volume_list(trace)}: weighted, but with no direction.",
            "pass",
        )
    far_off = directed & (np.abs(length - 1) > LENGTH_TOLERANCE)
    if far_off.any():
        warn(
            f"{source.name}: the vector is far from unit length for {volume_list(far_off)}. "
            "It was scaled to length 1 and the b-value was kept. If the length encodes the "
            "weighting, the b-value must be multiplied by its square, as --scale-b-values does."
        )
    # Scaling a unit vector again would change its last digit, and the fits magnify that.
    is_unit = directed & (np.abs(length - 1) < 1e-14)
    scaled = normalised(vectors.clip(-1e6, 1e6) * directed[:, None])
    directions = np.where(is_unit[:, None], vectors, scaled) @ fsl_to_world(affine).T
    return Gradients(bvals[~trace], directions[~trace]), ~trace


def write_table(
    gradients: Gradients, affine: np.ndarray, bval: Path, bvec: Path, digits: int = 8
) -> None:
    """Write gradients as ``.bval`` and ``.bvec`` files, in FSL's frame for a (4, 4) affine.

    The b-values fill one row and the vectors three, each to ``digits`` digits.
    """
    vectors = gradients.directions @ fsl_to_world(affine)
    np.savetxt(bval, gradients.bvals[None], fmt=f"%.{digits}g")
    # Seventeen digits hold a float exactly, and NumPy's rounding would spoil the last.
    rounded = vectors if digits >= 17 else vectors.round(digits)
    np.savetxt(bvec, rounded.T + 0.0, fmt=f"%.{digits}g")


def read_bvals(path: Path) -> np.ndarray:
    """The b-values (N,) in s/mm² of a ``.bval`` file, as they are stored."""
    table = _read_numbers(path)
    if min(table.shape) != 1:
        raise InputError(path, "it holds a table, not a list", "Write the b-values in one row")
    bvals = table.ravel()
    wrong = ~((bvals >= 0) & (bvals <= MAX_BVALUE))
    if wrong.any():
        raise InputError(
            path,
            f"the b-value is not between 0 and {MAX_BVALUE} for {volume_list(wrong)}",
            "Give b-values in s/mm²",
        )
    return bvals


def _read_vectors(path: Path) -> np.ndarray:
    table = _read_numbers(path)
    if 3 not in table.shape:
        raise InputError(
            path,
            f"it has {table.shape[0]} rows of {table.shape[1]} numbers",
            "Write three rows (x, y, z) with one column per volume",
        )
    # A 3×3 table is ambiguous. BIDS has one column per volume, unless only rows can be vectors.
    if table.shape == (3, 3) and _are_unit_or_zero(table) and not _are_unit_or_zero(table.T):
        return table
    return table.T if len(table) == 3 else table


def _are_unit_or_zero(vectors: np.ndarray) -> bool:
    length = np.linalg.norm(np.nan_to_num(vectors).clip(-2, 2), axis=1)
    return bool(np.all((length == 0) | (np.abs(length - 1) <= LENGTH_TOLERANCE)))


def _read_numbers(path: Path) -> np.ndarray:
    rows = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        words = re.findall(r'[^\s,;"\x1a]+', line.partition("#")[0].replace("\u2212", "-"))
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            raise InputError(
                path, f"line {number} holds more than numbers: {line[:40]!r}", "Remove the text"
            ) from None
    rows = [row for row in rows if row]
    if not rows:
        raise InputError(path, "the file holds no numbers", "Convert the series again")
    if len({len(row) for row in rows}) > 1:
        raise InputError(
            path,
            f"its rows differ in length ({', '.join(str(len(row)) for row in rows[:6])})",
            "Give every row the same count of numbers, with a point as the decimal sign",
        )
    return np.array(rows)


def volume_list(selected: np.ndarray) -> str:
    """The volumes where a mask (N,) is true, as text like ``volumes 2, 5 (counting from 0)``."""
    indices = np.flatnonzero(selected)
    noun = "volume" if len(indices) == 1 else "volumes"
    return f"{noun} {', '.join(map(str, indices))} (counting from 0)"
