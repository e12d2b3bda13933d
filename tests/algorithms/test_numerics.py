"""The quick forms of library routines give what the libraries give."""

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import grid_sample

from ulfdmri.algorithms.dwi.sampling import blurred
from ulfdmri.algorithms.numerics.descent import Sampler


def test_sampling_and_its_gradient_are_those_of_grid_sample():
    rng, shape = np.random.default_rng(0), np.array([5, 6, 7])
    image = rng.normal(size=(*shape, 3)).astype("f4")
    voxels = torch.tensor(rng.uniform(-2, 8, (500, 3)), dtype=torch.float32, requires_grad=True)
    cube = (2 * voxels / torch.tensor(shape - 1) - 1)[None, None, None]
    expected = grid_sample(torch.tensor(image.T)[None], cube, align_corners=True)[0, :, 0, 0]
    found = Sampler(image, np.diag([2.0, -3, 4, 1]))(voxels * torch.tensor([2, -3, 4]))
    np.testing.assert_allclose(found.detach(), expected.detach(), atol=1e-5)
    ours, theirs = (torch.autograd.grad(each.sin().sum(), voxels)[0] for each in (found, expected))
    assert theirs.abs().max() > 1
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_blurring_is_scipys():
    image, sigmas = np.random.default_rng(0).normal(size=(5, 9, 4, 2)), np.array([0, 0.7, 3])
    expected = ndimage.gaussian_filter(image, sigmas, axes=(0, 1, 2))
    np.testing.assert_allclose(blurred(image, sigmas), expected, atol=1e-6)
