"""A few steps of each network of the papers' size, on one small patch."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from ulfdmri.algorithms.fod.shd import training as shd
from ulfdmri.algorithms.learning.checkpoints import as_begun
from ulfdmri.algorithms.learning.loop import Run, Task, seeded, train
from ulfdmri.algorithms.learning.weights import Weights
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


def diffsr_case(rng):
    paper = DIFFSR["paper"]
    example = diffsr.draw_example(diffsr.synthetic_head(1), 8, rng)
    network = seeded(partial(diffsr.DiffSR, paper.architecture), 0)
    return network, example, partial(diffsr.losses, weights=paper.losses), paper.schedule, True


@pytest.mark.parametrize("case", [shd_case, pccnn_case, diffsr_case])
def test_the_first_steps_lower_the_loss_at_the_papers_rate(case):
    network, example, losses, schedule, stacks = case(np.random.default_rng(0))
    task = Task(lambda rng: example, losses, [example], stacks=stacks)
    schedule = replace(schedule, steps=3, batch_size=1, warm_up=0.0, decay=0.0)
    first, last = train(network, task, schedule, Run(device="cpu", precision="float32"))
    assert 0 < last["validation"] < first["validation"]


def test_a_run_of_an_earlier_release_resumes_with_that_releases_network(tmp_path):
    paper, path = shd.CONFIGURATIONS["paper"].architecture, tmp_path / "old.checkpoint"
    begun = {"widths": [32, 64, 128, 256], "nside": 8, "patch": 8, "polynomials": 5}
    Weights("ulfdmri checkpoint 1", {}, {"recipe": {"architecture": begun}}).save(path)
    assert as_begun(paper, path) == replace(paper, patch=8, normalised=False)
    assert as_begun(paper, tmp_path / "new.checkpoint") == paper
