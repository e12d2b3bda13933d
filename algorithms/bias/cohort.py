"""The tissue, FA and direction statistics that the scans of one head add to an atlas."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..dwi.grids import unmask
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..dwi.tensor import Tensor, fit_tensor
from ..registration.atlas import Atlas
from ..registration.contrast import at_atlas_resolution
from ..registration.registration import register_template
from .population import symmetric
from .tissues import segment


@dataclass(frozen=True, eq=False)
class AtlasStatistics:
    """Sufficient statistics for an atlas: sums over heads, on its grid.

    ``seen`` (X, Y, Z) counts the heads in view. With p the tissue posterior, ``tissues``, ``fa``
    and ``fa_squared`` (X, Y, Z, 3) sum p, p·FA and p·FA². ``scatter`` (X, Y, Z, 3, 3) sums
    FA·v·vᵀ, for the principal direction v in the template's RAS+.
    """

    seen: np.ndarray
    tissues: np.ndarray
    fa: np.ndarray
    fa_squared: np.ndarray
    scatter: np.ndarray

    def __add__(self, other: "AtlasStatistics") -> "AtlasStatistics":
        return AtlasStatistics(*(a + b for a, b in zip(self.maps, other.maps, strict=True)))

    @property
    def maps(self) -> list[np.ndarray]:
        """The atlas's sufficient statistics as a list of five arrays on its grid.

        In order, they sum over heads the coverage (X, Y, Z); the tissue probability p, p·FA and
        p·FA² (X, Y, Z, 3); and FA·v·vᵀ (X, Y, Z, 3, 3) for the principal direction v.
        """
        return [getattr(self, field.name) for field in fields(self)]


def scan_statistics(scan: Scan, mask: np.ndarray, target: Atlas) -> AtlasStatistics:
    """One scan's tissue, FA and direction statistics, registered to the atlas's grid.

    The scan must have no direction-dependent bias field.
    """
    transform = register_template(scan, mask, target)
    scan, mask = at_atlas_resolution(scan, mask)
    grid = scan.grid
    priors = sample(target.tissues, target.grid, transform.to_template(grid.points()[mask]))
    classes = unmask(segment(scan, mask, priors).classes, mask)

    points = transform.to_scan(target.grid.points())
    tissues = sample(classes, grid, points)
    inside = tissues.sum(axis=-1) > 0
    fit = fit_tensor(scan, mask, reweightings=0)
    fa = sample(fit.fa, grid, points) / tissues.sum(axis=-1).clip(1e-3)
    moved = Tensor(sample(fit.diffusivity, grid, points[inside]), fa[inside])
    v1 = unmask((transform.rotations(points[inside]) @ moved.v1[..., None])[..., 0], inside)
    fa = fa[..., None]
    seen = sample(np.ones(grid.shape), grid, points)
    scatter = (fa * tissues.sum(axis=-1, keepdims=True) * v1)[..., :, None] * v1[..., None, :]
    return AtlasStatistics(
        seen, tissues, tissues * fa, tissues * fa**2, scatter.astype(np.float32)
    )


def subject_statistics(repeats: Sequence[AtlasStatistics]) -> AtlasStatistics:
    """Average the statistics of one head's scans and their mirror images, so they count once."""
    total = [symmetric(image) for image in sum(repeats[1:], repeats[0]).maps]
    count = np.maximum(total[0], 1)
    return AtlasStatistics(*((image.T / count.T).T for image in total))
