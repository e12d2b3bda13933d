"""The later stages in the 64 mT contrast, where fluid is dark and sinks into the noise."""

from functools import cache

import numpy as np
import pytest

from low_field_head import brain, brain_grid, scanned
from ulfdmri.algorithms.bias.local_priors import LocalPriors
from ulfdmri.algorithms.bias.tissues import segment
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.response import fibre_response, single_fibre_voxels
from ulfdmri.algorithms.fod.tissues import isotropic_responses
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.contrast import COMPARABLE, Contrast
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.tracts.field import fibre_field


def still():
    result = scanned(motion=0, direction_gain=0)
    return result.scan, result.mask


@cache
def share(tissue, grid=None):
    return resample(getattr(brain().anatomy, tissue), brain_grid(), grid or still()[0].grid)


def test_tissue_classes():
    scan, mask = still()
    template = register_template(scan, mask)
    priors = LocalPriors.at(scan.grid.points()[mask], load_atlas(), template)
    classes = segment(scan, mask, priors.tissues).classes.argmax(axis=1)
    for index, tissue in enumerate(("white", "grey", "fluid")):
        assert np.mean(classes[share(tissue)[mask] > 0.9] == index) > 0.7, tissue


def test_responses():
    scan, mask = still()
    assert (
        share("white")[
            single_fibre_voxels(
                scan,
                mask,
            )
        ].mean()
        > 0.9
    )
    fibre = fibre_response(scan, mask, FodOptions())
    found = isotropic_responses(scan, mask, fibre)
    assert 1.3e-3 < fibre.axial[0] < 1.9e-3 and 0.2e-3 < fibre.radial[0] < 0.5e-3
    assert found["gm"].axial[0] == pytest.approx(0.85e-3, rel=0.12)
    # The noise floor hides part of water's 3e-3.
    assert 2e-3 < found["csf"].axial[0] < 3.2e-3


def test_streamlines_stop_at_fluid():
    scan, mask = still()
    tensor, fod = fit_tensor(scan, mask), FOD.methods["csd"](scan, mask, FodOptions())
    field = fibre_field(fod.wm, scan.grid, mask, tensor.fa, tensor.md, tensor.s0)
    assert np.mean(field.support[share("fluid", field.grid) > 0.9] >= 1) < 0.1
    assert np.mean(field.support[share("white", field.grid) > 0.9] >= 1) > 0.95


def test_registration_ignores_a_cavity_of_dark_noisy_fluid():
    (scan, mask), sigma = still(), scanned(motion=0, direction_gain=0).sigma
    side = scan.grid.points()[..., 0]
    cavity, data = mask & (side > 15), scan.data.copy()
    fluid = np.tile(7 * sigma * np.exp(-3e-3 * scan.gradients.bvals), (cavity.sum(), 1))
    data[cavity] = magnitude_noise(fluid, sigma, 1, np.random.default_rng(0))
    comparable = Contrast.of_scan(scan.with_data(data), mask).images[..., COMPARABLE]
    assert comparable[cavity].mean() < 0.1 and comparable[mask & (side < 0)].mean() > 0.95
