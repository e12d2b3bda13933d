"""The compiled loops and the stored precision, against SciPy, DIPY and exact values."""

import os
import subprocess
import sys

import numpy as np
import pytest
from dipy.reconst.shm import real_sh_tournier
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.spheres import hemisphere
from ulfdmri.algorithms.numerics.rounding import with_significant_bits
from ulfdmri.algorithms.precompile import precompile


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("shape", [(7, 5, 6), (4, 2, 1)])
def test_sampling_is_scipys(order, shape):
    rng = np.random.default_rng(0)
    image, voxels = rng.random((*shape, 2)), rng.uniform(-0.8, np.add(shape, -0.2), (500, 3))
    inside = np.all((voxels >= -0.5) & (voxels <= np.add(shape, -0.5)), axis=1)
    expected = ndimage.map_coordinates(image[..., 1], voxels.T, order=order, mode="mirror")
    found = sample(image, Grid(shape, np.eye(4)), voxels, order)[:, 1]
    np.testing.assert_allclose(found, expected * inside, atol=1e-5)


def test_the_harmonics_are_those_that_dipy_gives_for_mrtrix():
    x, y, z = hemisphere(50).T
    theirs = real_sh_tournier(16, np.arccos(z), np.arctan2(y, x), legacy=False)[0]
    np.testing.assert_allclose(harmonics.basis(hemisphere(50), 16), theirs, atol=1e-12)


@given(st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False), st.integers(8, 16))
def test_rounding_keeps_its_stated_precision(value, bits):
    [rounded] = with_significant_bits(np.array([value]), bits)
    assert abs(float(rounded) - value) <= abs(value) * 2.0**-bits
    assert (np.frexp(float(rounded))[0] * 2**bits).is_integer()


def test_a_read_only_installation_compiles_nothing(tmp_path):
    precompile()
    script = """
from ulfdmri.algorithms.numerics import compiled
from ulfdmri.algorithms.precompile import precompile
compiled._can_write = lambda folder: False
precompile()
"""
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1", "TMPDIR": str(tmp_path)}
    log = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert log.count(f"data loaded from '{tmp_path}") == 11 and "saved" not in log
    assert not list(tmp_path.rglob("*.nb?"))
