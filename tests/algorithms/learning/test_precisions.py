"""Every network trains in both precisions. A processor without bfloat16 emulates it."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from ulfdmri.algorithms.learning.loop import Run, seeded
from ulfdmri.algorithms.preprocess.mask import examples
from ulfdmri.algorithms.preprocess.mask import training as mask_training
from ulfdmri.algorithms.preprocess.mask.network import Architecture, MaskNetwork
from ulfdmri.pipeline.cli.tools.train import MODELS

SMALLER = {"diffsr": {"widths": (16, 16), "patch": 6}, "shd": {"patch": 4}, "pccnn": {"patch": 6}}


def short(schedule):
    return replace(schedule, steps=2, batch_size=1)


def assert_alike(fit):
    """The steps give nearly the same loss in both precisions, and not exactly the same weights."""
    full, half = (fit(Run(device="cpu", precision=each)) for each in ("float32", "bfloat16"))
    exact, rounded = (each.details["history"][-1]["training"] for each in (full, half))
    assert rounded == pytest.approx(exact, rel=0.05)
    assert any((half.arrays[name] != array).any() for name, array in full.arrays.items())
    assert all(np.isfinite(array).all() for array in half.arrays.values())


@pytest.mark.parametrize(
    ("name", "blocks"),
    [
        *((name, {}) for name in MODELS),
        ("shd", {"normalised": True}),
        ("pccnn", {"rectified": True, "target_neighbours": 20}),
    ],
)
def test_the_papers_networks(name, blocks):
    model = MODELS[name]
    compact, heads = model.configurations["compact"], [model.function("synthetic_head")(3)]
    small = replace(compact.architecture, **SMALLER[name], **blocks)
    configuration = replace(compact, architecture=small, schedule=short(compact.schedule))
    assert_alike(partial(model.function("fit"), [], heads, [], configuration))


@cache
def mask_heads():
    return [examples.synthetic_head(0)] * 2


@pytest.mark.parametrize("patches", mask_training.STAGES)
def test_the_mask_network(patches):
    def fit(run):
        network = seeded(partial(MaskNetwork, Architecture((4, 8))), 0)
        schedule = short(mask_training.STAGES[patches])
        return mask_training.fit(network, mask_heads(), patches, schedule, run, validation=1)

    assert_alike(fit)
