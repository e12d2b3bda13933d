"""A few steps of each network of the papers' size, on one small patch."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.fod.shd import training as shd
from ulfdmri.algorithms.learning.checkpoints import schedule_as_begun
from ulfdmri.algorithms.learning.loop import Run, Task, seeded, train
from ulfdmri.algorithms.learning.weights import read_weights
from ulfdmri.algorithms.simulate.tangles import random_crossings
from ulfdmri.algorithms.superres.diffsr import training as diffsr
from ulfdmri.algorithms.superres.diffsr.configurations import CONFIGURATIONS as DIFFSR
from ulfdmri.algorithms.superres.pccnn import training as pccnn
from ulfdmri.algorithms.superres.pccnn.configurations import CONFIGURATIONS as PCCNN


def shd_case(rng):
    paper = shd.CONFIGURATIONS["paper"]
    network = seeded(partial(shd.SHD, paper.architecture), 0)
    example = shd.synthetic_example(random_crossings(8, rng), network.sphere.vertices, rng)
    return network, example, partial(shd.losses, weights=paper.losses), paper.schedule, False


def pccnn_case(rng):
    paper = PCCNN["paper"]
    example = pccnn.synthetic_example(random_crossings(5, rng), np.zeros(3), rng, 20)
    network = seeded(partial(pccnn.PCCNN, paper.architecture), 0)
    return network, example, pccnn.losses, paper.schedule, False


@cache
def diffsr_head():
    return diffsr.synthetic_head(1)


def diffsr_case(rng):
    paper = DIFFSR["paper"]
    example = diffsr.draw_example(diffsr_head(), 8, rng)
    network = seeded(partial(diffsr.DiffSR, paper.architecture), 0)
    return network, example, partial(diffsr.losses, weights=paper.losses), paper.schedule, True


@pytest.mark.parametrize("case", [shd_case, pccnn_case, diffsr_case])
def test_the_first_steps_lower_the_loss_at_the_papers_rate(case):
    network, example, losses, schedule, stacks = case(np.random.default_rng(0))
    task = Task(lambda rng: example, losses, [example], stacks=stacks)
    schedule = replace(schedule, steps=3, batch_size=1, warm_up=0.0, decay=0.0)
    first, last = train(network, task, schedule, Run(device="cpu", precision="float32"))
    assert 0 < last["validation"] < first["validation"]


def test_all_losses_of_the_compact_diffsr_fall_together_but_for_that_on_mirrors():
    compact = DIFFSR["compact"]
    example = diffsr.draw_example(diffsr_head(), 8, np.random.default_rng(0))
    network = seeded(partial(diffsr.DiffSR, compact.architecture), 0)
    losses = partial(diffsr.losses, weights=compact.losses)
    task = Task(lambda rng: example, losses, [example], stacks=True)
    schedule = replace(compact.schedule, steps=20, batch_size=1)
    first, last = train(network, task, schedule, Run(device="cpu", precision="float32"))
    assert [name for name in first if last[name] >= first[name]] == ["step", "mirror"]


def test_a_run_of_an_earlier_release_resumes_with_that_releases_network(tmp_path):
    paper, run = shd.CONFIGURATIONS["paper"], Run(device="cpu", checkpoint=tmp_path / "old")
    now = replace(
        paper,
        architecture=replace(paper.architecture, widths=(4, 4), nside=4, patch=4),
        schedule=replace(paper.schedule, steps=1, batch_size=1),
    )
    then = replace(
        now,
        architecture=replace(now.architecture, patch=2, normalised=False),
        schedule=replace(now.schedule, warm_up=0.0),
    )
    fit = partial(shd.fit, [], [shd.synthetic_head(0)], [], run=run)
    begun, saved = fit(then), read_weights(run.checkpoint, "ulfdmri checkpoint 1")
    del saved.details["recipe"]["architecture"]["normalised"]
    saved.save(run.checkpoint)
    now = replace(now, schedule=schedule_as_begun(now.schedule, run.checkpoint))
    np.testing.assert_equal(fit(now).arrays, begun.arrays)
    with pytest.raises(InputError, match="another schedule, warm_up"):
        fit(replace(now, schedule=replace(now.schedule, warm_up=0.5)))
