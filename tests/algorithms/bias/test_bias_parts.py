"""The numerical parts of Beta-DSW, each against an independent calculation."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies
from scipy.spatial.transform import Rotation
from scipy.special import hyp1f1

from ulfdmri.algorithms.bias.eigen import fa_and_alignment
from ulfdmri.algorithms.bias.objective import _LogWatsonNormaliser
from ulfdmri.algorithms.bias.smooth_fit import fit_smooth
from ulfdmri.algorithms.bias.watson import concentration_for, mean_squared_cosine
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.spheres import normalised
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.numerics.cosines import Cosines
from ulfdmri.algorithms.numerics.descent import adam, cosine_fields, lbfgs
from ulfdmri.algorithms.simulate.fields import smooth_fields


@given(strategies.integers(0, 2**32 - 1))
def test_closed_form_matches_lapack(seed):
    rng = np.random.default_rng(seed)
    frames = Rotation.random(20, rng).as_matrix()
    matrices = frames * rng.uniform(0.2, 2, (20, 1, 3)) @ frames.mT
    tensor = Tensor(matrices[:, *np.triu_indices(3)], np.ones(20))
    axes = normalised(rng.standard_normal((20, 3)))
    fa, alignment = fa_and_alignment(torch.tensor(tensor.diffusivity.T), torch.tensor(axes.T), 0)
    assert np.allclose(fa, tensor.fa)
    assert np.allclose(alignment, np.sum(tensor.v1 * axes, axis=1) ** 2, atol=1e-5)


def test_gradients_stay_finite_where_eigenvalues_meet():
    rows = [[1, 0, 0, 1, 0, 1], [2, 0, 0, 1, 0, 1], [2, 0, 0, 2, 0, 1], [0.0] * 6]
    tensors = torch.tensor(rows).T.requires_grad_()
    fa, alignment = fa_and_alignment(tensors, torch.full((3, 4), 3**-0.5))
    (fa + alignment).sum().backward()
    assert tensors.grad.isfinite().all()


def test_watson_moment_and_normaliser_match_quadrature():
    kappa, squares = np.array([0, 0.5, 4, 30]), ((np.arange(20_000) + 0.5) / 20_000) ** 2
    density = np.exp(np.outer(kappa, squares))
    moment = density @ squares / density.sum(axis=1)
    assert np.allclose(mean_squared_cosine(kappa), moment)
    assert np.allclose(concentration_for(moment), kappa, atol=0.01)
    variable = torch.tensor(kappa, dtype=torch.float32, requires_grad=True)
    normaliser = _LogWatsonNormaliser.apply(variable)
    normaliser.sum().backward()
    assert np.allclose(normaliser.detach(), np.log(hyp1f1(0.5, 1.5, kappa)), atol=1e-5)
    assert np.allclose(variable.grad, moment, atol=1e-5)


def test_separable_cosines_match_the_dense_basis():
    rng, cosines = np.random.default_rng(0), Cosines.on((7, 3, 9), 4, margin=0.2)
    dense = np.kron(np.kron(*cosines.factors[:2]), cosines.factors[2])
    coefficients, weights = rng.standard_normal((dense.shape[1], 2)), rng.random((7, 3, 9))
    assert np.allclose(cosines.field(coefficients).reshape(-1, 2), dense @ coefficients)
    assert np.allclose(
        cosine_fields(cosines, torch.tensor(coefficients.T)).T, dense @ coefficients
    )
    assert np.allclose(cosines.project(weights), dense.T @ weights.ravel())
    assert np.allclose(cosines.gram(weights), dense.T * weights.ravel() @ dense)


def test_smooth_fit_finds_a_field_and_invents_none():
    rng, grid = np.random.default_rng(0), Grid.centred((20, 22, 18), 8.0)
    cosines, noise = Cosines.on(grid.shape, 6, 0.15), rng.normal(0, 0.2, (*grid.shape, 4))
    field = 0.15 * smooth_fields(grid, 4, 45.0, rng)
    for true, tolerance in ((field, 0.02), (0, 0.004)):
        fit = fit_smooth(cosines, grid.voxel_size, true + noise, np.full(grid.shape, 0.2**-2))
        assert np.std(cosines.field(fit.coefficients) - true) < tolerance


@pytest.mark.parametrize("descend", [lambda *args: adam(*args, 0.1), lbfgs])
def test_descent_reaches_the_minimum(descend):
    target, curvature = torch.tensor([[1.0, -2.0]]), torch.tensor([1.0, 50.0])
    found = descend(lambda x: (curvature * (x - target) ** 2).sum(), torch.zeros(1, 2), 100)
    assert torch.allclose(found, target, atol=0.01)
