import pytest
from torch import nn

from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.learning.checkpoints import Checkpoint


def test_a_run_resumes_when_only_its_estimated_responses_have_moved(tmp_path):
    def checkpoint(directions, response):
        recipe = {"protocols": [{"shells": [[700, directions]], "responses": {"wm": [response]}}]}
        return Checkpoint(tmp_path / "run", recipe, nn.Linear(1, 1), [])

    checkpoint(9, 1.70e-3).save([{"loss": 2.0}])
    assert checkpoint(9, 1.71e-3).resume() == [{"loss": 2.0}]
    with pytest.raises(InputError, match="its run had another protocols"):
        checkpoint(12, 1.70e-3).resume()
