"""People who differ in anatomy and in their tissue, all made from one head with known tracts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from ulfdmri.algorithms.dwi.grids import nearest_rotation, unmask
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.tensor import MATRIX_INDEX, Tensor
from ulfdmri.algorithms.simulate.fields import smooth_fields
from ulfdmri.algorithms.simulate.heads import TensorHead

#: The RMS on each axis of the warp, and the σ of its bumps, both in mm.
WARP, WARP_WIDTH = 2.0, 16.0
#: The SDs of the log factors on anisotropy and on diffusivity, and the σ in mm of their bumps.
#: They give a tract's FA an SD of about 4% between people, and its MD 2%.
ANISOTROPY, DIFFUSIVITY, FACTOR_WIDTH = 0.062, 0.027, 20.0


@dataclass(frozen=True, eq=False)
class Person:
    """A head, and the streamline density (V, tracts) of its true tracts at the brain's voxels."""

    head: TensorHead
    tracts: np.ndarray

    def in_tracts(self, values: np.ndarray) -> np.ndarray:
        """Each tract's mean (tracts,) of values (V,) at the brain's voxels."""
        return values @ self.tracts / self.tracts.sum(axis=0)


def random_person(original: Person, seed: int) -> Person:
    """Another person: smooth factors on the tissue, and a warp that turns the fibres too."""
    head, grid, rng = original.head, original.head.grid, np.random.default_rng([seed, 64])
    factors = np.exp(smooth_fields(grid, 2, FACTOR_WIDTH, rng) * [ANISOTROPY, DIFFUSIVITY])
    tensor = head.altered(head.mask, anisotropy=factors[head.mask, 0]).tensor
    shift = WARP * smooth_fields(grid, 3, WARP_WIDTH, rng)
    sources = grid.points() + shift
    mask = sample(head.mask, grid, sources) > 0.5

    # What is interpolated is weighted by the signal, so that the dark rim does not leak in.
    weighted = tensor.s0[..., None] * factors[..., 1:] * tensor.diffusivity
    s0 = sample(tensor.s0, grid, sources, 3).clip(1e-3 * tensor.s0.max())
    diffusivity = sample(weighted, grid, sources, 3) / s0[..., None]
    slopes = np.stack(np.gradient(shift, axis=(0, 1, 2)), axis=-1)[mask]
    turns = nearest_rotation(np.eye(3) + slopes @ np.linalg.inv(grid.affine[:3, :3]))
    turned = turns.mT @ diffusivity[mask][:, MATRIX_INDEX] @ turns
    diffusivity[mask] = turned[:, *np.triu_indices(3)]
    tracts = sample(unmask(original.tracts, head.mask), grid, sources[mask])
    return Person(TensorHead(Tensor(diffusivity, s0), grid, mask), tracts)


def deviations(values: np.ndarray) -> np.ndarray:
    """The logs of values (people, tracts), less each tract's mean over people."""
    logs = np.log(values)
    return logs - np.nanmean(logs, axis=0)


def correlation_and_slope(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Of the pooled `deviations` of two tables (people, tracts). NaN is left out."""
    known = np.isfinite(found)
    y, x = deviations(found)[known], deviations(np.where(known, true, np.nan))[known]
    return float(np.corrcoef(x, y)[0, 1]), float(x @ y / (x @ x))


def interval_coverage(visits: Iterable[Sequence[pd.DataFrame]]) -> dict[str, str]:
    """From the tract tables of each person's repeated scans, the cells of a table of results.

    An interval covers if two scans differ by less than 1.96·√(se₁² + se₂²).
    """
    pairs, cells = [pair for own in visits for pair in combinations(own, 2)], {}
    for name in ("fa", "md"):
        first, second, first_se, second_se = (
            np.concatenate([pair[scan][column] for pair in pairs])
            for column in (name, f"{name}_se")
            for scan in (0, 1)
        )
        z = (first - second) / np.hypot(first_se, second_se)
        stated, seen = first_se / first, np.log(first / second) / np.sqrt(2)
        cells[f"{name.upper()} covered"] = f"{np.mean(np.abs(z[np.isfinite(z)]) < 1.96):.0%}"
        cells[f"{name.upper()} SD, stated and seen"] = ", ".join(
            f"{np.sqrt(np.nanmean(shares**2)):.1%}" for shares in (stated, seen)
        )
    return {"Pairs": str(len(pairs)), **cells}
