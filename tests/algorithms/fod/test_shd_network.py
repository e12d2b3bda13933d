from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from testbed.oblique_phantom import AXIS_ORDERS
from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.fod.shd.configurations import CONFIGURATIONS
from ulfdmri.algorithms.fod.shd.graph import Sphere
from ulfdmri.algorithms.fod.shd.inputs import CHANNELS
from ulfdmri.algorithms.fod.shd.layers import SpatioSphericalConvolution
from ulfdmri.algorithms.fod.shd.losses import isotropic_fractions, variation
from ulfdmri.algorithms.fod.shd.network import SHD
from ulfdmri.algorithms.learning.loop import seeded

COMPACT = CONFIGURATIONS["compact"].architecture


def layer_on(sphere):
    return seeded(lambda: SpatioSphericalConvolution(sphere, 2, 3, 5), 0)


def smooth_image(vertices, channels, side=4, order=8):
    """Random harmonics in each voxel, at any vertices."""
    shape = harmonics.coefficient_count(order), channels, side, side, side
    coefficients = np.random.default_rng(0).normal(size=shape)
    return torch.from_numpy(
        np.tensordot(harmonics.basis(vertices, order), coefficients, 1)
    ).float()


def test_the_layer_is_equation_2_with_its_gradient():
    sphere = Sphere(2)
    layer, image = layer_on(sphere), smooth_image(sphere.vertices, 2).requires_grad_()
    laplacian = torch.from_numpy(sphere.laplacian).float()
    polynomials = [torch.eye(len(laplacian)), laplacian]
    for _ in range(3):
        polynomials.append(2 * laplacian @ polynomials[-1] - polynomials[-2])
    weight, expected = layer.weight.view(4, 3, 2, 5), 0
    padded = torch.nn.functional.pad(image, (1,) * 6, mode="replicate")
    for x, y, z in product(range(3), repeat=3):
        distance, near = (
            sum(v != 1 for v in (x, y, z)),
            padded[..., x : x + 4, y : y + 4, z : z + 4],
        )
        term = torch.einsum(
            "oik,kpq,qixyz->poxyz", weight[distance], torch.stack(polynomials), near
        )
        expected = expected + term / (1, 6, 12, 8)[distance]
    found = layer(image)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    slopes = (torch.autograd.grad(result.square().sum(), image)[0] for result in (found, expected))
    torch.testing.assert_close(*slopes, atol=1e-3, rtol=1e-4)


@torch.no_grad()
def test_the_network_commutes_with_all_48_rotations_and_reflections_of_the_grid():
    network = seeded(lambda: SHD(COMPACT), 0)
    image = smooth_image(network.sphere.vertices, CHANNELS)
    result = network(image).permute(3, 0, 1, 2)[:, None]
    for order, signs in (pair.T for pair in AXIS_ORDERS):

        def turned(values, order=order, signs=signs):
            return values.permute(0, 1, *(order + 2)).flip([*np.flatnonzero(signs < 0) + 2])

        found = network(turned(image).contiguous()).permute(3, 0, 1, 2)[:, None]
        torch.testing.assert_close(found, turned(result), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("nside", "limit"), [(4, 1e-2), (8, 2e-3)])
@torch.no_grad()
def test_the_layer_commutes_with_rotation_of_the_sphere_and_a_plain_convolution_does_not(
    nside, limit
):
    """The error is that of Eq. 13, on signals up to degree 8."""
    sphere = Sphere(nside)
    vertices = sphere.vertices
    others = Rotation.from_rotvec([0.4, -0.9, 0.3]).apply(vertices)
    fit = harmonics.fitting_matrix(vertices, 8)
    turn = torch.from_numpy(harmonics.basis(others, 8) @ fit).float()
    keep = torch.from_numpy(harmonics.basis(vertices, 8) @ fit).float()
    plain = seeded(lambda: torch.nn.Conv3d(len(vertices), len(vertices), 3, padding=1), 0)

    def error(layer):
        before = torch.tensordot(keep, layer(smooth_image(others, 2)), 1)
        after = torch.tensordot(turn, layer(smooth_image(vertices, 2)), 1)
        return (before - after).square().sum() / after.square().sum()

    assert error(layer_on(sphere)) < limit
    assert error(lambda image: plain(image.transpose(0, 1)).transpose(0, 1)) > 0.5


@torch.no_grad()
def test_hemisphere_and_full_sphere_agree():
    half, full = seeded(lambda: SHD(COMPACT), 0), SHD(COMPACT, full_sphere=True)
    full.load_state_dict(half.state_dict())
    assert (len(Sphere(8, full=True).vertices), len(half.sphere.vertices)) == (768, 96)
    own = np.abs(full.sphere.vertices @ half.sphere.vertices.T).argmax(axis=1)
    image = smooth_image(half.sphere.vertices, CHANNELS)
    torch.testing.assert_close(full.top(image[own]), half.top(image)[own], atol=1e-4, rtol=0)


def test_isotropic_fractions_are_non_negative_least_squares():
    rng = np.random.default_rng(0)
    responses, signals = rng.random((2, 8)), rng.normal(0.2, 1, (200, 8))
    found = isotropic_fractions(torch.from_numpy(signals), torch.from_numpy(responses))
    np.testing.assert_allclose(found, [nnls(responses.T, row)[0] for row in signals], atol=1e-3)


def test_variation_feels_shape_within_the_mask_and_not_size():
    image = torch.tensor([[1.0, 0], [3, 0], [0, 1], [1, 0]])[:, None, None]
    inside = torch.tensor([True, True, True, False])[:, None, None]
    assert variation(image, inside).tolist() == [0, 1]
