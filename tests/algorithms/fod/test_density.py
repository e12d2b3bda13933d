import numpy as np
import pytest

from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.fod.density import as_density
from ulfdmri.algorithms.fod.result import Fod
from ulfdmri.algorithms.simulate.protocols import shell_gradients


def test_half_white_matter_and_half_bright_fluid_reads_a_half_under_a_bias_field():
    rng, shape = np.random.default_rng(0), (16, 16, 16)
    volumes = rng.dirichlet([0.6, 0.6, 0.3], shape)
    volumes[8, 8, 8] = [0.5, 0, 0.5]
    signals = (
        volumes * [1, 1.3, 3] * np.exp(0.4 * np.linspace(-1, 1, 16) ** 2)[:, None, None, None]
    )
    b0 = signals.sum(axis=-1, keepdims=True)
    wm, gm, csf = np.moveaxis(signals / b0, -1, 0)
    scan = Scan(b0 * np.r_[1, [0.3] * 6], np.eye(4), shell_gradients(6, 1000))
    fod = as_density(Fod(wm[..., None] / np.sqrt(4 * np.pi), wm[..., None], {}, gm, csf), scan)
    assert wm[8, 8, 8] == pytest.approx(0.25)
    np.testing.assert_allclose(
        np.stack([fod.wm_fraction, fod.gm, fod.csf], axis=-1), volumes, atol=0.005
    )
