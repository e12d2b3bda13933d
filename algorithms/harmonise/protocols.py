"""Whether protocols are alike enough for their harmonics to be matched."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..dwi import harmonics
from ..dwi.protocol import Protocol
from ..errors import InputError

#: The largest ratios between two scans, chosen by hand. A scale can mend neither another contrast,
#: nor detail that was never resolved, nor noise of another order.
MAX_RATIO = {"b-values": 1.25, "voxel sizes": 1.3, "direction counts": 2.0}
#: The highest harmonic order that is matched. Chosen by hand.
HIGHEST_ORDER = 6
#: An order is used only if its basis has a lower condition number. Chosen by hand.
_MAX_CONDITION = 10.0
_REMEDY = "Use --harmonise combat, or choose scans of one protocol"


@dataclass(frozen=True)
class CommonProtocol:
    """The acquisition protocol that the scans of a RISH harmonisation model share.

    It holds each shell's b-value in s/mm², the spherical-harmonic order, the voxel size in mm and
    the number of directions. Saved models hold these fields by name.
    """

    shells: list[float]
    order: int
    voxel_size: float
    directions: float

    @classmethod
    def of(cls, protocol: Protocol) -> "CommonProtocol":
        """Summarise one scan's protocol, at the highest harmonic order that its shells allow."""
        gradients = protocol.gradients
        order = min(
            _order(gradients[volumes].directions, gradients[volumes].direction_count)
            for volumes in gradients.shells.values()
        )
        size = float(np.cbrt(protocol.grid.voxel_volume))
        return cls(list(map(float, gradients.shells)), order, size, gradients.direction_count)

    @property
    def features(self) -> int:
        """The number of RISH features: one for each shell and even degree."""
        return len(self.shells) * (self.order // 2 + 1)


def common_protocol(
    protocols: Mapping[str, Protocol], source: Path, saved: CommonProtocol | None = None
) -> CommonProtocol:
    """The median protocol of named scans for RISH, at the lowest of their harmonic orders.

    A model's ``saved`` protocol is returned instead, if given. Raises `InputError`, naming the
    file ``source``, if the scans are too unlike each other or that model.
    """
    each = {name: CommonProtocol.of(protocol) for name, protocol in protocols.items()}
    for name, own in each.items():
        if own.order < (saved.order if saved else 2):
            cause = f"{name} ({protocols[name]}) has too few directions in a shell for RISH"
            raise InputError(source, cause, _REMEDY)
    each |= {"the model": saved} if saved else {}
    names, scans = list(each), list(each.values())

    def limit(what: str, values: list[float], ratio: float) -> float:
        low = np.argmin(values)
        high = np.argmax(values)
        if values[high] > ratio * values[low]:
            raise InputError(
                source,
                f"the protocols are too different for RISH: the {what} are {values[low]:.4g} in "
                f"{names[low]} and {values[high]:.4g} in {names[high]}",
                _REMEDY,
            )
        return float(np.median(values))

    limit("shell counts", [len(scan.shells) for scan in scans], 1)
    shells = [
        limit("b-values", list(b_values), MAX_RATIO["b-values"])
        for b_values in zip(*(scan.shells for scan in scans), strict=True)
    ]
    size = limit("voxel sizes", [scan.voxel_size for scan in scans], MAX_RATIO["voxel sizes"])
    counts = [scan.directions for scan in scans]
    directions = limit("direction counts", counts, MAX_RATIO["direction counts"])
    return saved or CommonProtocol(shells, min(scan.order for scan in scans), size, directions)


def _order(directions: np.ndarray, distinct: int) -> int:
    """The highest harmonic order that a shell's unit directions (N, 3) determine well, or 0.

    ``distinct`` is the number of distinct directions among them. The order is even, and at most 6.
    """
    orders = range(min(harmonics.order_of(max(distinct, 1)), HIGHEST_ORDER), 0, -2)
    conditions = ((order, np.linalg.cond(harmonics.basis(directions, order))) for order in orders)
    return next((order for order, condition in conditions if condition < _MAX_CONDITION), 0)
