"""The brightness of each tissue in a b0 volume, from its relaxation and the sequence."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Relaxation(NamedTuple):
    """A tissue's proton density (water's is 1), and its T1 and T2 in ms."""

    density: float
    t1: float
    t2: float

    def signal(self, repetition_time: float, echo_time: float) -> float:
        """The tissue's spin-echo signal ρ·(1 − exp(−TR/T1))·exp(−TE/T2), for times in ms."""
        recovered = 1 - np.exp(-repetition_time / self.t1)
        return float(self.density * recovered * np.exp(-echo_time / self.t2))


#: The fast spin echo of Olchanyi et al., in ms. Nothing in it suppresses fat.
REPETITION_TIME, ECHO_TIME = 700.0, 77.7

#: Round values for 50 to 64 mT. Muscle's are a guess.
_TISSUES = {
    "white": Relaxation(0.70, 290, 90),
    "grey": Relaxation(0.82, 400, 100),
    "fluid": Relaxation(1.0, 3700, 1600),
    "fat": Relaxation(0.95, 130, 90),
    "muscle": Relaxation(0.75, 250, 48),
}


@dataclass(frozen=True)
class TissueContrast:
    """Each tissue's b0 signal over that of white matter."""

    grey: float
    fluid: float
    fat: float
    muscle: float


def low_field_contrast(
    repetition_time: float = REPETITION_TIME,
    echo_time: float = ECHO_TIME,
    rng: np.random.Generator | None = None,
) -> TissueContrast:
    """The tissues' b0 signals at 64 mT over that of white matter, for times in ms.

    With a generator, T1 and T2 vary by 4% (SD).
    """
    signals = {}
    for name, (density, *times) in _TISSUES.items():
        t1, t2 = np.multiply(times, rng.lognormal(0, 0.04, 2) if rng else 1)
        signals[name] = Relaxation(density, t1, t2).signal(repetition_time, echo_time)
    white = signals.pop("white")
    return TissueContrast(**{name: signal / white for name, signal in signals.items()})
