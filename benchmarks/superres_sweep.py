"""DiffSR on a real 3 T scan, made coarser. Name tables to print only those.

sweep: Figure 5 of Olchanyi et al., over voxel size and share of directions.
high_field: what `auto` rests on. The scan's first 20 directions go through the app's denoising and
Gibbs removal, and are judged by the second 20, so that the two share no noise.
Both use the middle 48 mm of sub-trio2mm.
"""

import sys
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import fft

from benchmarks.common import print_table, real_scan
from benchmarks.long_tr_test import truth
from benchmarks.ulf_test import SUBJECT
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.grids import along_axes
from ulfdmri.algorithms.dwi.harmonics import fitting_matrix
from ulfdmri.algorithms.dwi.sampling import resample_mask, spline_matrix
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, farthest_point_sampling
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.evaluation.image_metrics import lncc
from ulfdmri.algorithms.preprocess.gibbs import unring_slices
from ulfdmri.algorithms.preprocess.mppca import denoise
from ulfdmri.algorithms.superres.methods import SUPERRES

VOXEL_SIZES = (2.0, 2.5, 3.0, 3.5, 4.0)
SHARES = (0.225, 0.5)
SLAB = (slice(12, 90), slice(4, 98), slice(20, 44))


@cache
def _slab() -> tuple[Scan, np.ndarray]:
    scan = read_scan(real_scan(SUBJECT))
    return Scan(scan.data[SLAB], scan.grid.cropped(SLAB).affine, scan.gradients), truth().mask[
        SLAB
    ]


def _coarsened(scan: Scan, voxel_size: float, rings: bool = False) -> Scan:
    """Trilinear samples averaged over each voxel, as by mrgrid. With ``rings``, each slice's
    k-space is cut instead, as by a scanner."""
    grid, matrices = scan.grid.with_resolution(voxel_size), []
    to_source = np.linalg.inv(scan.affine) @ grid.affine
    for axis, length in enumerate(scan.grid.shape):
        step = to_source[axis, axis]
        centres, count = (
            to_source[axis, 3] + step * np.arange(grid.shape[axis]),
            np.ceil(step - 0.01),
        )
        if rings and axis < 2:
            kept = fft.dct(np.eye(length), axis=0, norm="ortho")[: round(length / step)]
            matrices.append(spline_matrix(length, centres, 5) @ kept.T @ kept)
        else:
            within = step * ((np.arange(count) + 0.5) / count - 0.5)
            matrices.append(spline_matrix(length, centres + within[:, None], 1).mean(axis=0))
    return Scan(np.abs(along_axes(scan.data, matrices)), grid.affine, scan.gradients)


def _spread_subset(scan: Scan, share: float) -> Scan:
    """The b0 volumes, and a share of the others, each the furthest from those before it."""
    weighted = np.flatnonzero(~scan.gradients.is_b0)
    chosen = farthest_point_sampling(
        scan.gradients.directions[weighted], round(share * len(weighted))
    )
    return scan.select([*np.flatnonzero(scan.gradients.is_b0), *weighted[chosen]])


def _maps(scan: Scan) -> dict[str, np.ndarray]:
    tensor, weighted = fit_tensor(scan, _slab()[1]), ~scan.gradients.is_b0
    fit = fitting_matrix(scan.gradients.directions[weighted], 2).astype(np.float32)
    harmonics = scan.data[..., weighted] @ fit.T / np.median(_slab()[0].mean_b0[_slab()[1]])
    return {
        "SH": harmonics,
        "FA": tensor.fa[..., None],
        "MD": 1e3 * tensor.md[..., None],
        "V1": tensor.v1,
    }


def _compared(
    coarse: Scan, reference: dict[str, np.ndarray], methods: list[str]
) -> dict[str, str]:
    """Each measure for each method, joined by slashes."""
    fine, brain = _slab()
    mask = resample_mask(brain, fine.grid, coarse.grid)
    tissue, white = truth().tissue[SLAB], truth().white_matter[SLAB]
    cells: dict[str, list[str]] = {}
    for method in methods:
        maps = _maps(SUPERRES.methods[method](coarse, mask, fine.grid))
        for name in ("SH", "FA", "MD"):
            found, true = (np.moveaxis(images[name], 3, 0) for images in (maps, reference))
            similarity = np.mean([lncc(a, b, tissue) for a, b in zip(found, true, strict=True)])
            cells.setdefault(f"{name} MAE", []).append(
                f"{abs(found - true)[:, tissue].mean():.3f}"
            )
            cells.setdefault(f"{name} LNCC", []).append(f"{similarity:.2f}")
        error = axis_angle(maps["V1"][white], reference["V1"][white]).mean()
        cells.setdefault("V1 error (°)", []).append(f"{error:.1f}")
    return {name: " / ".join(values) for name, values in cells.items()}


def sweep() -> Iterator[dict[str, object]]:
    """Cells are trilinear / DiffSR."""
    scan, mask = _slab()
    reference = _maps(denoise(scan, mask))
    for voxel_size in VOXEL_SIZES:
        for share in SHARES:
            coarse = _coarsened(_spread_subset(scan, share), voxel_size)
            cells = _compared(coarse, reference, ["trilinear", "diffsr"])
            yield {"Voxel (mm)": voxel_size, "Share": share, **cells}


def high_field() -> Iterator[dict[str, object]]:
    """Cells are trilinear / cubic / DiffSR."""
    scan, mask = _slab()
    half = len(scan.gradients) // 2
    reference = _maps(denoise(scan.select(slice(half, None)), mask))
    for voxel_size in (2.35, 2.7, 3.0, 4.0):
        coarse = _coarsened(scan.select(slice(half)), voxel_size, rings=True)
        coarse = unring_slices(denoise(coarse, resample_mask(mask, scan.grid, coarse.grid)))
        cells = _compared(coarse, reference, ["trilinear", "cubic", "diffsr"])
        yield {"Voxel (mm)": voxel_size, **cells}


TABLES = {table.__name__: table for table in (sweep, high_field)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name]())
