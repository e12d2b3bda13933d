import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import Legendre

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.preprocess.motion.lattice import Lattice, Region, Warp
from ulfdmri.algorithms.preprocess.motion.polynomials import Polynomials
from ulfdmri.algorithms.preprocess.motion.solver import solve

SHAPE = (7, 8, 9)
AXES = tuple(np.linspace(-1, 1, size) for size in SHAPE)
STEPS = st.tuples(*[st.floats(-3, 3)] * 3, *[st.floats(-0.5, 0.5)] * 3).map(np.array)


def test_separable_products_match_the_dense_basis():
    basis, rng = Polynomials(AXES, 3), np.random.default_rng(0)
    grids = np.meshgrid(*AXES, indexing="ij")
    dense = np.ones((20, *SHAPE))
    for term, powers in zip(dense, basis.powers, strict=True):
        for power, x in zip(powers, grids, strict=True):
            term *= np.sqrt(2 * power + 1) * Legendre.basis(power)(x)
    dense = dense.reshape(20, -1).T
    image, coefficients = rng.random(SHAPE), rng.random(20)
    assert np.allclose(basis.field(coefficients).ravel(), dense @ coefficients, atol=1e-4)
    assert np.allclose(basis.project(image), dense.T @ image.ravel(), atol=1e-3)
    assert np.allclose(basis.gram(image), dense.T * image.ravel() @ dense, atol=1e-2)


def test_a_polynomial_gain_is_recovered():
    basis, model = Polynomials(AXES, 2), np.random.default_rng(0).uniform(1, 2, SHAPE)
    gain = basis.field(np.array([1, 0.1, 0, -0.1, 0, 0.05, 0, 0, 0, 0.05]))
    assert np.allclose(basis.bias_field(gain * model, model, np.ones(SHAPE)), gain, atol=1e-3)


@given(STEPS)
def test_a_pose_gives_back_its_step_and_cancels_its_inverse(step):
    warp = Warp.identity().updated(step)
    assert warp.pose_parameters == pytest.approx(step, abs=1e-9)
    assert warp.after(warp.inverse()).pose == pytest.approx(np.eye(4), abs=1e-9)


@given(STEPS)
def test_one_solve_finds_a_small_rigid_move(step):
    grid = Grid(SHAPE, np.diag([-2.0, 3.0, 5.0, 1.0]))
    lattice = Lattice.of_voxels(Region.around(np.ones(SHAPE, bool), grid), 1)
    slopes = np.random.default_rng(0).standard_normal((3, *SHAPE))
    moves = step[:3] + np.cross(step[3:], np.moveaxis(lattice.points, 0, -1))
    residual = -np.einsum("axyz,xyza->xyz", slopes, moves)
    found = solve(lattice, residual, list(slopes), np.full(SHAPE, 1e3), np.zeros((3, 4)), None)
    assert found.step == pytest.approx(step, abs=1e-3)
