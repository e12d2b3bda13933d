import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.oblique_phantom import phantom
from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere


def test_harmonics_are_those_of_mrtrix():
    points = hemisphere(60)
    x, y, z = points.T
    degree_two = [x * y, -y * z, (3 * z**2 - 1) / np.sqrt(12), -x * z, (x**2 - y**2) / 2]
    expected = np.column_stack([np.ones(60), np.sqrt(15) * np.transpose(degree_two)])
    basis = harmonics.basis(points, 8)
    assert basis.shape == (60, 45)
    np.testing.assert_allclose(basis[:, :6], expected / np.sqrt(4 * np.pi), atol=1e-12)
    assert [harmonics.order_of(count) for count in (6, 14, 15, 45)] == [2, 2, 4, 8]


def test_six_axes_are_those_of_an_icosahedron():
    angles = axis_angle(hemisphere(6)[:, None], hemisphere(6))[np.triu_indices(6, 1)]
    assert angles == pytest.approx(63.43, abs=1)


@given(st.floats(2, 6))
def test_a_regridded_ramp_keeps_its_world_position(resolution):
    grid = phantom(tilted=True)[0].grid
    target = grid.with_resolution(resolution)
    ramp = resample(grid.points() @ [1, 2, -3], grid, target)
    inner = (slice(2, -2),) * 3
    np.testing.assert_allclose(ramp[inner], (target.points() @ [1, 2, -3])[inner], atol=1e-3)
