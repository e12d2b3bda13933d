"""One synthetic head in the 64 mT contrast, made, scanned and realigned once for all tests."""

from dataclasses import replace
from functools import cache

from ulfdmri.algorithms.preprocess.motion.correction import rigid
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.heads import PlacedHead
from ulfdmri.algorithms.simulate.low_field import low_field_synthetic_brain, whole_head
from ulfdmri.algorithms.simulate.protocols import isocentre_grid
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire


@cache
def brain():
    return low_field_synthetic_brain(2, low_field_contrast(), 2.5, lesions=1)


@cache
def head():
    return PlacedHead.at(whole_head(brain(), low_field_contrast(), 2), [0, 0, 0])


def brain_grid():
    """The grid of `brain`, where the head lies in the scanner."""
    return brain().grid.shifted((head().grid.affine - head().head.grid.affine)[:3, 3])


@cache
def scanned(**changes):
    """With the default shading, motion and noise, unless changed."""
    return acquire(head(), replace(TYPICAL, **changes), 0, grid=isocentre_grid())


@cache
def aligned():
    return rigid(scanned().scan, scanned().mask).apply(scanned().scan)
