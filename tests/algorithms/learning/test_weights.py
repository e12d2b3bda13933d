import numpy as np
import pytest
import torch
from safetensors.numpy import save_file
from torch import nn

from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.learning.weights import Weights, read_weights, restore


@pytest.fixture
def saved(tmp_path):
    network, path = nn.Linear(3, 2), tmp_path / "weights.safetensors"
    Weights.of("test 1", network.state_dict(), widths=[3, 2]).save(path)
    return network, path


def test_a_network_comes_back_as_it_was_saved(saved):
    network, path = saved
    weights, inputs = read_weights(path, "test 1"), torch.ones(3)
    restored = restore(lambda: nn.Linear(*weights.details["widths"]), weights, path)
    assert torch.equal(restored(inputs), network(inputs))


def test_arrays_that_do_not_fit_are_refused_before_memory_is_taken(saved):
    with pytest.raises(InputError, match="do not fit"):
        restore(lambda: nn.Linear(10**6, 10**6), read_weights(saved[1], "test 1"), saved[1])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-4]), "not a whole safetensors"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not a whole safetensors"),
        (lambda path: save_file({"weight": np.ones(2)}, path), "not in the format"),
        (lambda path: Weights("test 2", {}, {}).save(path), "its format is 'test 2'"),
        (lambda path: Weights("test 1", {"w": np.array([np.nan])}, {}).save(path), "not finite"),
    ],
)
def test_other_files_are_refused(saved, spoil, cause):
    spoil(saved[1])
    with pytest.raises(InputError, match=cause):
        read_weights(saved[1], "test 1")
