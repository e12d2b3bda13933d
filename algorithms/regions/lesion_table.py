"""A table with a row for each separate lesion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..dwi.fluid import Fluid
from ..dwi.measures import MEASURES, ScalarMaps
from ..registration.transform import TemplateTransform
from .lesion import Lesion, without_fluid
from .table import Region, region_table

#: A lesion touches a tract if it holds this share of the tract's weight, or if the tract's core
#: runs through this share of the lesion. Chosen by hand.
_OF_TRACT, _OF_LESION = 0.02, 0.2
#: A tract's core has at least this share of its largest weight. Chosen by hand.
_CORE = 0.1
#: A lesion belongs to the hemisphere that holds this share of it. Chosen by hand.
_ONE_SIDED = 0.75
COLUMNS = {
    "lesion": "Its number, from the largest. These are research outputs, and no diagnosis",
    "hemisphere": "L or R, or n/a for a lesion in both",
    "volume_mm3": "Its volume, in mm^3",
    "adc": f"{MEASURES['adc'].of_mean}, on the acquired grid",
    "adc_ratio": "That ADC over the ADC of its mirror image in the other hemisphere",
    "tracts": "The tracts that it touches, the most affected first",
}


def lesion_table(
    lesion: Lesion,
    maps: ScalarMaps,
    fluid: Fluid,
    tracts: Sequence[Region],
    template: TemplateTransform | None,
) -> list[dict[str, Any]]:
    """A table with a row for each connected piece of a lesion, the largest first.

    A row has the piece's number, hemisphere, volume in mm³, mean ADC in mm²/s, that ADC's ratio to
    its mirror image's, and the ``tracts`` that it touches. ``maps`` are on the acquired grid.
    """
    rows = []
    for number, piece in enumerate(lesion.pieces(), start=1):
        own, mirror = piece.regions(template, maps.grid, besides=lesion)
        adc, other = (
            row["adc"] for row in region_table([own, without_fluid(mirror, fluid)], [maps])
        )
        right = np.mean(template.to_template(own.points)[:, 0] > 0) if template else 0.5
        side = "R" if right >= _ONE_SIDED else "L" if 1 - right >= _ONE_SIDED else None
        touched = ", ".join(_touched(piece, own, tracts))
        values = number, side, own.volume, adc, adc / other, touched or None
        rows.append(dict(zip(COLUMNS, values, strict=True)))
    return rows


def _touched(piece: Lesion, own: Region, tracts: Sequence[Region]) -> list[str]:
    shares = {}
    for tract in (each for each in tracts if len(each.points)):
        inside = piece.share_at(tract.points)
        core = tract.weights > _CORE * tract.weights.max()
        share = np.average(inside, weights=tract.weights)
        # A tract's volume is that which its weights would fill evenly.
        each = tract.volume * np.sum(tract.weights**2) / tract.weights.sum() ** 2
        if share >= _OF_TRACT or each * inside[core].sum() >= _OF_LESION * own.volume:
            shares[" ".join(filter(None, (tract.name, tract.hemisphere)))] = share
    return sorted(shares, key=lambda label: -shares[label])
