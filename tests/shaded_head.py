"""One synthetic head at ultra-low field, made, registered and corrected once for all tests."""

from functools import cache

from ulfdmri.algorithms.bias.beta_dsw import beta_dsw
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.scanner import acquire

SHADED = Effects(direction_gain=0.15, common_gain=0.15)


@cache
def brain():
    return synthetic_brain(1, voxel_size=3.0)


@cache
def shaded():
    return acquire(brain(), SHADED)


@cache
def template():
    return register_template(shaded().scan, shaded().mask)


@cache
def gain():
    return beta_dsw(shaded().scan, shaded().mask, template())
