"""What the scans of one head add to an atlas."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..dwi.grids import unmask
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..dwi.tensor import Tensor, fit_tensor
from ..registration.atlas import Atlas
from ..registration.contrast import coarsened
from ..registration.registration import register_template
from .population import symmetric
from .tissues import segment


@dataclass(frozen=True, eq=False)
class Evidence:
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

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(*(a + b for a, b in zip(self.maps, other.maps, strict=True)))

    @property
    def maps(self) -> list[np.ndarray]:
        """The five sums, in the order of the fields."""
        return [getattr(self, field.name) for field in fields(self)]


def observe(scan: Scan, mask: np.ndarray, target: Atlas) -> Evidence:
    """One scan's sums on the atlas's grid. It must have no direction-dependent bias field."""
    transform = register_template(scan, mask, target)
    scan, mask = coarsened(scan, mask)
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
    return Evidence(seen, tissues, tissues * fa, tissues * fa**2, scatter.astype(np.float32))


def one_head(repeats: Sequence[Evidence]) -> Evidence:
    """Average the scans of one head and their mirror images, so that they count once."""
    total = [symmetric(image) for image in sum(repeats[1:], repeats[0]).maps]
    count = np.maximum(total[0], 1)
    return Evidence(*((image.T / count.T).T for image in total))
