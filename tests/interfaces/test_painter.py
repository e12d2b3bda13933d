"""Figures that a second process draws are those that a step would have drawn itself."""

import time
from functools import partial

import numpy as np
import pytest

from ulfdmri.interfaces.painter import paint, painting
from ulfdmri.reports.plots import residual_plot

PLOT = partial(residual_plot, np.arange(4.0), np.arange(4) == 0)


def test_the_second_process_draws_the_same_bytes_and_nothing_is_left_waiting(tmp_path):
    paint(PLOT, tmp_path / "now.webp")
    with painting():
        paint(PLOT(), tmp_path / "beside.webp")
        patience = time.monotonic() + 120
        while not (tmp_path / "beside.webp").exists():
            assert time.monotonic() < patience
            time.sleep(0.05)
    with pytest.raises(KeyError), painting():
        paint(PLOT, tmp_path / "failed.webp")
        raise KeyError
    files = sorted(tmp_path.iterdir())
    assert [path.name for path in files] == ["beside.webp", "failed.webp", "now.webp"]
    assert len({path.read_bytes() for path in files}) == 1


@pytest.mark.parametrize("error", [TypeError, KeyError])
def test_a_figure_that_cannot_be_drawn_fails_the_block_and_costs_no_other(tmp_path, error):
    with pytest.raises(error), painting():
        paint(partial(residual_plot, np.zeros((2, 2, 2)), np.zeros(3, bool)), tmp_path / "a.webp")
        paint(PLOT, tmp_path / "b.webp")
        if error is KeyError:
            raise KeyError
    assert [path.name for path in tmp_path.glob("*.webp")] == ["b.webp"]
