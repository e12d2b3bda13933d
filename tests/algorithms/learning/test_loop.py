from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from ulfdmri.algorithms.errors import InputError, ProcessingError, ScanWarning
from ulfdmri.algorithms.learning import loop
from ulfdmri.algorithms.learning.cohorts import trained
from ulfdmri.algorithms.learning.loop import Run, Task, seeded, train, validate
from ulfdmri.algorithms.learning.optimisers import orthogonalised
from ulfdmri.algorithms.learning.schedule import Schedule

MATRIX = np.random.default_rng(0).normal(0, 0.2, (16, 16)).astype(np.float32)
RUN = Run(device="cpu", precision="float32", interval=10)


def draw(rng):
    inputs = rng.standard_normal((8, 16), np.float32)
    return {"inputs": inputs, "targets": inputs @ MATRIX.T + 0.5}


def losses(network, batch):
    return {"square": (network(batch["inputs"]).float() - batch["targets"]).square().mean()}


TASK = Task(draw, losses, [draw(np.random.default_rng(1))], {"data": ("a", "b")})


def layer(seed=0):
    return seeded(lambda: nn.Linear(16, 16), seed)


def stopping_at(step):
    def progress(done, total, row):
        if done == step:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(("optimiser", "precision"), [("adam", "float32"), ("muon", "bfloat16")])
def test_a_linear_map_is_recovered(optimiser, precision):
    network, schedule = layer(), Schedule(150, 2, 0.05, optimiser=optimiser)
    history = train(network, TASK, schedule, replace(RUN, precision=precision, interval=100))
    np.testing.assert_allclose(network.weight.detach(), MATRIX, atol=0.02)
    np.testing.assert_allclose(network.bias.detach(), 0.5, atol=0.02)
    assert [row["step"] for row in history] == [0, 100, 150]
    assert history[-1]["validation"] < 0.01 * history[0]["validation"]


@pytest.mark.parametrize("how", [{"optimiser": "adam"}, {"optimiser": "muon"}, {"average": True}])
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(tmp_path, how):
    schedule, whole, resumed = Schedule(30, 2, 0.05, **how), layer(), layer(5)
    expected = train(whole, TASK, schedule, RUN)
    saving = replace(RUN, checkpoint=tmp_path / "run.checkpoint")
    with pytest.raises(KeyboardInterrupt):
        train(layer(), TASK, schedule, replace(saving, progress=stopping_at(25)))
    assert train(resumed, TASK, schedule, saving) == expected
    assert torch.equal(resumed.weight, whole.weight)


def test_the_mean_of_every_steps_weights_is_validated_and_kept():
    schedule, plain, averaged, path = Schedule(25, 1, 0.05), layer(), layer(), []
    noting = replace(RUN, progress=lambda *_: path.append(plain.weight.detach().clone()))
    train(plain, TASK, schedule, noting)
    history = train(averaged, TASK, replace(schedule, average=True), RUN)
    steps = np.arange(26)
    expected = np.average(path, axis=0, weights=steps * (steps + 1))
    np.testing.assert_allclose(averaged.weight.detach(), expected, atol=1e-6)
    assert history[-1]["validation"] == validate(averaged, TASK, torch.device("cpu"))["validation"]


def test_another_runs_checkpoint_is_refused(tmp_path):
    saving = replace(RUN, checkpoint=tmp_path / "run.checkpoint")
    train(layer(), TASK, Schedule(2, 1, 0.05), saving)
    with pytest.raises(InputError, match="another data, seed"):
        train(layer(), replace(TASK, recipe={}), Schedule(2, 1, 0.05), replace(saving, seed=1))


def test_the_seed_decides_the_examples():
    first, second = (
        train(layer(), TASK, Schedule(2, 1, 0.05), replace(RUN, seed=s)) for s in (0, 1)
    )
    assert first[-1]["training"] != second[-1]["training"]


def test_divergence_stops_the_run():
    task = Task(draw, lambda network, batch: {"bad": network(batch["inputs"]).sum() * torch.nan})
    with pytest.raises(ProcessingError, match="step 1"):
        train(layer(), task, Schedule(5, 1, 0.05), RUN)


def test_the_rate_warms_up_and_decays():
    schedule = Schedule(100, 1, 2.0, warm_up=0.1, decay=0.5)
    assert [schedule.rate(step) for step in (0, 10, 50, 75)] == pytest.approx([0.2, 2, 2, 1])


@pytest.mark.parametrize("shape", [(16, 80), (80, 16)])
def test_orthogonalising_keeps_the_singular_vectors_and_levels_the_values(shape):
    matrix = torch.tensor(
        np.random.default_rng(0).normal(size=shape) * np.geomspace(1, 20, shape[1])
    )
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(matrix) @ right.T
    np.testing.assert_allclose(values, np.diag(values.diagonal()), atol=1e-6)
    np.testing.assert_allclose(values.diagonal(), 1, atol=0.35)


def test_a_network_that_gives_no_gradient_stops_the_run():
    def clipped(network, batch):
        return {"square": (torch.relu(network(batch["inputs"]) - 6000) - 1).square().mean()}

    with pytest.raises(ProcessingError, match="has died: up to step 10,"):
        train(layer(), Task(draw, clipped), Schedule(50, 1, 0.05), RUN)


def test_weights_that_end_no_better_than_they_began_come_with_a_warning():
    opposite = {key: -value for key, value in TASK.validation[0].items()} | {
        "inputs": TASK.validation[0]["inputs"]
    }
    task = replace(TASK, validation=[opposite])
    with pytest.warns(ScanWarning, match="did not lower the validation loss"):
        trained(SimpleNamespace(label="test 1"), layer(), task, Schedule(30, 2, 0.05), RUN)


def test_the_forecast_counts_every_example_and_changes_no_result(monkeypatch):
    clock, told, schedule = count(), [], Schedule(25, 4, 0.05)
    monkeypatch.setattr(loop, "time", SimpleNamespace(perf_counter=lambda: next(clock) / 10))
    forecast = train(layer(), TASK, schedule, replace(RUN, forecast=told.append))
    assert forecast == train(layer(), TASK, schedule, RUN)
    # A tenth of a second to draw, and for each pass; one example is validated four times.
    assert told == [pytest.approx(25 * 4 * 0.3 + 4 * 0.1)]
