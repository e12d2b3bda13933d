"""What a healthy brain is like at each age, beside the atlas's adults."""

from typing import NamedTuple

import numpy as np

#: In years. From here on, age changes no expectation.
ADULT = 18.0
#: Round figures from textbooks: years, and then the fields of `Usual`.
_TABLE = np.array(
    [
        (0, 400, 1.55, 0.45),
        (0.25, 620, 1.38, 0.55),
        (0.5, 770, 1.27, 0.65),
        (1, 950, 1.16, 0.75),
        (2, 1080, 1.09, 0.85),
        (5, 1250, 1.04, 0.95),
        (ADULT, 1350, 1, 1),
    ]
)


class Usual(NamedTuple):
    """The typical volume, diffusivity and anisotropy of a healthy brain at one age.

    ``volume`` is in ml. The tissue's ``diffusivity`` and ``anisotropy`` are ratios to an adult's.
    """

    volume: float
    diffusivity: float
    anisotropy: float

    @classmethod
    def at(cls, years: float) -> "Usual":
        """The usual brain volume, diffusivity and anisotropy at an age in years.

        The volume is in ml, and the other two are ratios to an adult's.
        """
        return cls(*(float(np.interp(years, _TABLE[:, 0], each)) for each in _TABLE.T[1:]))

    @classmethod
    def of_size(cls, millilitres: float) -> "Usual":
        """The usual volume, diffusivity and anisotropy at the age when a brain has this volume.

        The volume is in ml, and the other two are ratios to an adult's.
        """
        return cls.at(float(np.interp(millilitres, _TABLE[:, 1], _TABLE[:, 0])))


def is_infant(years: float | None, millilitres: float) -> bool:
    """Whether a person is at most two years old.

    Without an age, a brain counts if its volume in ml is below a one-year-old's.
    """
    return millilitres < Usual.at(1).volume if years is None else years <= 2
