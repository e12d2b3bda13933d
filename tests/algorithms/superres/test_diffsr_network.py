from dataclasses import astuple

import numpy as np
import pytest
import torch
from scipy import ndimage

from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.learning.loop import seeded
from ulfdmri.algorithms.superres.diffsr.channels import design, rotation_matrices
from ulfdmri.algorithms.superres.diffsr.configurations import (
    CONFIGURATIONS,
    FORMAT,
    Architecture,
    LossWeights,
)
from ulfdmri.algorithms.superres.diffsr.icosphere import icosphere_axes, neighbour_means
from ulfdmri.algorithms.superres.diffsr.layers import GraphBlock, GraphLayer, TokenAttention
from ulfdmri.algorithms.superres.diffsr.losses import losses, squared_sines
from ulfdmri.algorithms.superres.diffsr.network import DiffSR, mirrored
from ulfdmri.algorithms.superres.diffsr.prediction import predict

SMALL = Architecture((8, 8), graph_features=2, patch=4)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def test_the_icosphere_is_a_divided_icosahedron():
    axes, adjacent = icosphere_axes(), neighbour_means() > 0
    assert adjacent.sum(axis=1).tolist() == [5] * 6 + [6] * 15
    angles = axis_angle(axes[:, None], axes)[adjacent]
    assert set(angles.round(1)) == {31.7, 36.0}


@torch.no_grad()
def test_a_graph_layer_is_equation_32():
    layer, features = seeded(lambda: GraphLayer(3, 4), 0), noise(21, 3)
    own, others = layer.mixing
    mixed = (own * features + others * layer.neighbours @ features) @ layer.weight.T + layer.bias
    expected = torch.nn.functional.gelu((mixed - mixed.mean()) / mixed.std(correction=0))
    np.testing.assert_allclose(layer(features.flatten()), expected.flatten(), atol=1e-4)


@torch.no_grad()
@pytest.mark.parametrize("turn", [np.diag([1.0, -1, -1]), np.roll(np.eye(3), 1, axis=0)])
def test_a_graph_block_commutes_with_the_icosahedrons_symmetries(turn):
    block, anisotropy = seeded(lambda: GraphBlock(4), 0), noise(10, 5)
    block.readout += noise(1, 4)
    wigner = torch.tensor(rotation_matrices(turn)).T
    assert block(anisotropy).abs().mean() > 0.01
    np.testing.assert_allclose(block(anisotropy @ wigner), block(anisotropy) @ wigner, atol=1e-4)


@torch.no_grad()
def test_tokens_carry_news_across_the_image():
    attention, image = seeded(lambda: TokenAttention(8, 8, 4), 0), noise(1, 3, 3, 3, 8)
    attention.scatter.out_proj.weight += torch.eye(8)
    changed = image.clone()
    changed[0, 0, 0, 0] *= -1
    assert (attention(changed) - attention(image))[0, 2, 2, 2].abs().max() > 1e-3


def test_the_paper_configuration_has_its_size():
    paper = CONFIGURATIONS["paper"]
    with torch.device("meta"):
        network = DiffSR(paper.architecture).to("meta")
    assert [block.first.in_channels for block in network.unet.encoders] == [128, 256, 512, 1024]
    hidden = torch.empty(1, 32, 32, 32, 128, device="meta")
    assert network.unet(hidden, torch.empty(1, 32, device="meta")).shape == hidden.shape
    assert astuple(paper.losses) == (5, 10, 1, 2.5, 0, 0, 0)


def test_an_untrained_network_is_cubic_interpolation():
    channels = noise(31, 12, 8, 7).numpy()
    found = predict(DiffSR(SMALL), channels, np.zeros(7, np.float32))
    for index in range(7):
        expected = ndimage.zoom(channels[..., index], 2, mode="reflect", grid_mode=True)
        assert np.abs(found[..., index] - expected)[6:-6].max() < 0.03


def smooth_channels(*shape):
    channels = ndimage.gaussian_filter(noise(*shape, 7).numpy(), (1, 1, 1, 0))
    channels[..., 1] += 1
    return channels


def test_no_tile_leaves_a_seam_in_a_long_image():
    """A pattern that repeats has a result that repeats, however far apart two periods lie."""
    channels = np.tile(smooth_channels(8, 6, 6), (15, 1, 1, 1))
    found = predict(FORMAT.load(DiffSR)[0], channels, np.zeros(7, np.float32))
    periods = found[..., 1].reshape(15, 16, 12, 12)[3:-3]
    assert periods.std() > 0.03 and np.abs(periods / periods[0] - 1).max() < 0.005


def test_one_pass_of_the_shipped_network_is_near_the_mean_of_its_mirrors():
    network, channels = FORMAT.load(DiffSR)[0], smooth_channels(14, 14, 14)
    once, mean = (predict(network, channels, np.zeros(7, "f4"), both) for both in (False, True))
    # The weights of 0.2.0, which were run in mirrors, differ by 0.8 here.
    assert 0 < (once - mean).std() < 0.25 * mean[..., 2:].std()


def test_a_mirror_turns_the_fibres_with_the_image():
    fibre = torch.tensor(
        np.r_[0, 1, design(np.array([[0.6, 0.8, 0]]))[0, 1:]], dtype=torch.float32
    )
    image = fibre * torch.arange(2.0)[None, :, None, None, None]
    expected = np.r_[0, 1, design(np.array([[-0.6, 0.8, 0]]))[0, 1:]]
    np.testing.assert_allclose(mirrored(image, (0,))[0, 0, 0, 0], expected, atol=1e-6)


@pytest.mark.parametrize("degrees", [0, 15, 40, 90])
def test_the_angular_loss_measures_the_angle_between_axes(degrees):
    angle = np.radians(degrees)
    axes = np.array([[0.6, 0, 0.8], [-0.6 * np.cos(angle), np.sin(angle), -0.8 * np.cos(angle)]])
    first, second = torch.tensor(design(axes)[:, None, 1:])
    assert squared_sines(first, 0.1 * second) == pytest.approx(np.sin(angle) ** 2, abs=0.02)


@torch.no_grad()
def test_each_loss_is_the_error_that_it_names():
    coarse = torch.tensor([0, 1.0, 0, 0, 0.3, 0, 0]).expand(1, 4, 4, 4, 7)
    batch = {
        "coarse": coarse,
        "conditions": torch.zeros(1, 7),
        "fine": torch.tensor([0.2, 1.0, 0, 0, 0.2, 0, 0]).expand(1, 8, 8, 8, 7),
        "brain": torch.ones(1, 8, 8, 8, dtype=torch.bool),
        "scored": torch.ones(1, 8, 8, 8, dtype=torch.bool),
        "blur": torch.full((1, 3, 4, 8), 1 / 8),
    }
    found, true = (np.sqrt(1.5 * 7.5 * a**2 / (7.5 * a**2 + 3)) for a in (0.3, 0.2))
    emphasis, brighter = 1.1 + 5.9 * (true - 0.2) / 0.8, np.exp(0.2)
    expected = {
        "isotropic": 0.02,
        "anisotropic": 0.02,
        "fa": (found - true) * emphasis,
        "consistency": (2 * (brighter - 1) + 0.3 - 0.2 * brighter) / 7,
    }
    for name, term in losses(DiffSR(SMALL), batch, LossWeights(1, 1, 1, 1, 1, 1)).items():
        assert term == pytest.approx(expected.get(name, 0), abs=1e-4), name

    # Detail that the blur hides is no inconsistency.
    batch["fine"] = coarse[:, :1, :1, :1].repeat(1, 8, 8, 8, 1)
    batch["fine"][..., 4] += 0.1 * (-1) ** torch.arange(8)
    terms = losses(DiffSR(SMALL), batch, LossWeights())
    assert terms["consistency"] < 1e-4 < terms["anisotropic"]

    batch["fine"] = 2 * coarse[:, :1, :1, :1].expand(1, 8, 8, 8, 7)
    terms = losses(DiffSR(SMALL), batch, LossWeights(md=1))
    assert terms["md"] == pytest.approx(0.5 * (0.5 + 2 * found), rel=1e-3)


@torch.no_grad()
def test_the_shipped_network_favours_no_place_in_its_own_lattice():
    channels = torch.tensor([0, 1.0, 0, 0, 0.2, 0, 0]) + 0.08 * noise(1, 24, 24, 24, 7)
    fine = FORMAT.load(DiffSR)[0](channels, torch.tensor([[-0.6, 0.7, 0.7, 0, 0.3, 0.3, 0.3]]))
    places = fine[0, 8:-8, 8:-8, 8:-8, 4].reshape(8, 4, 8, 4, 8, 4).mean(dim=(0, 2, 4))
    assert places.std() < 0.15 * places.mean()
