"""The gradient table, with directions in world RAS+."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: Volumes at or below this b-value (s/mm²) are unweighted, in every step. It is DIPY's default.
B0_THRESHOLD = 50.0
#: Sorted b-values further apart than this (s/mm²) belong to different shells. Chosen by hand.
SHELL_GAP = 80.0
#: Directions closer than this (degrees) repeat one another. It leaves room for head motion. Chosen
#: by hand.
REPEAT_ANGLE = 5.0
#: Directions determine a tensor if their `dyads` have a lower condition number. Chosen by hand.
_MAX_CONDITION = 100


@dataclass(frozen=True, eq=False)
class Gradients:
    """A gradient table: b-values (N,) in s/mm², and unit directions (N, 3) in world RAS+.

    Both are 0 for a b0. A clinical trace series has no direction at all.
    """

    bvals: np.ndarray
    directions: np.ndarray

    def __post_init__(self) -> None:
        bvals, directions = np.asarray(self.bvals, float), np.asarray(self.directions, float)
        if bvals.ndim != 1 or directions.shape != (len(bvals), 3):
            raise ValueError(f"b-values {bvals.shape} do not match directions {directions.shape}")
        weighted = bvals > B0_THRESHOLD
        lengths = np.linalg.norm(directions[weighted], axis=1)
        if lengths.any() and not np.allclose(lengths, 1, atol=1e-3):
            raise ValueError("the directions of weighted volumes must be unit vectors")
        object.__setattr__(self, "bvals", np.where(weighted, bvals, 0.0))
        object.__setattr__(self, "directions", np.where(weighted[:, None], directions, 0.0))

    @classmethod
    def joined(cls, tables: Sequence["Gradients"]) -> "Gradients":
        """One gradient table with the volumes of several, one table after the other."""
        return cls(
            np.concatenate([table.bvals for table in tables]),
            np.concatenate([table.directions for table in tables]),
        )

    def __repr__(self) -> str:
        return f"<Gradients: {self.is_b0.sum()} b0, {self.weighting}>"

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: np.ndarray | slice | list[int]) -> "Gradients":
        return Gradients(self.bvals[volumes], self.directions[volumes])

    @property
    def is_b0(self) -> np.ndarray:
        """A mask (N,) of the unweighted volumes."""
        return self.bvals == 0

    @cached_property
    def shells(self) -> dict[int, np.ndarray]:
        """The volume indices of each weighted shell, by rising mean b-value in s/mm²."""
        order = np.argsort(self.bvals, kind="stable")[self.is_b0.sum() :]
        groups = np.split(order, np.flatnonzero(np.diff(self.bvals[order]) > SHELL_GAP) + 1)
        return {round(self.bvals[group].mean()): np.sort(group) for group in groups if len(group)}

    @property
    def groups(self) -> dict[int, np.ndarray]:
        """The volume indices of each shell by b-value in s/mm², with any b0 volumes under 0."""
        return ({0: np.flatnonzero(self.is_b0)} if self.is_b0.any() else {}) | self.shells

    def group_near(self, b_value: float) -> np.ndarray:
        """The indices of the volumes, if any, that share a shell with a b-value in s/mm²."""
        near = np.abs(self.bvals - b_value) <= SHELL_GAP
        return np.flatnonzero(near & (self.is_b0 == (b_value == 0)))

    @cached_property
    def direction_count(self) -> int:
        """The number of distinct gradient axes. Opposite directions, or any within 5°, are one."""
        weighted = self.directions[self.directions.any(axis=1)]
        alike = np.abs(weighted @ weighted.T) > np.cos(np.radians(REPEAT_ANGLE))
        distinct: list[int] = []
        for index in range(len(weighted)):
            if not alike[index, distinct].any():
                distinct.append(index)
        return len(distinct)

    @property
    def weighting(self) -> str:
        """The diffusion weighting in words.

        Examples are ``9 directions at b=700`` and ``a trace image at b=1000``.
        """
        if count := self.direction_count:
            kind = f"{count} direction{'s' * (count > 1)}"
        else:
            kind = "a trace image" if np.sum(~self.is_b0) == 1 else "trace images"
        return f"{kind} at b={', '.join(map(str, self.shells))}"

    @property
    def dyads(self) -> np.ndarray:
        """The outer product of each gradient direction g in world RAS+, as rows r (N, 6).

        Off-diagonal entries are doubled, so that gᵀDg = r · (xx, xy, xz, yy, yz, zz) for a tensor
        D.
        """
        x, y, z = self.directions.T
        return np.stack([x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z], axis=1)

    @property
    def determines_tensor(self) -> bool:
        """Whether a tensor can be fitted: six or more directions, not in a plane or on a cone."""
        return self.direction_count >= 6 and bool(np.linalg.cond(self.dyads) < _MAX_CONDITION)

    @property
    def tensor_shells(self) -> dict[int, np.ndarray]:
        """The volume indices, by b-value, of each shell that alone determines a tensor."""
        return {
            b: volumes for b, volumes in self.shells.items() if self[volumes].determines_tensor
        }

    def rotated(self, rotations: np.ndarray) -> "Gradients":
        """The table with its directions rotated in world RAS+.

        ``rotations`` is one matrix (3, 3), or one for each volume (N, 3, 3).
        """
        return Gradients(self.bvals, (rotations @ self.directions[..., None])[..., 0])
