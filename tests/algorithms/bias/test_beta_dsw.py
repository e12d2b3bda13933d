from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shaded_head import SHADED, brain, gain, shaded, template
from ulfdmri.algorithms.bias.beta_dsw import beta_dsw
from ulfdmri.algorithms.bias.direction_fields import patterns
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import hemisphere
from ulfdmri.algorithms.dwi.tensor import design_matrix, fit_tensor
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.preprocess.flattening import flattening_bias_field
from ulfdmri.algorithms.simulate.heads import TensorHead
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire


def directional(gains, where):
    """The part of the log gain that differs between directions."""
    logarithm = np.log(gains[where][:, ~shaded().scan.gradients.is_b0])
    return logarithm - logarithm.mean(axis=1, keepdims=True)


def test_recovers_the_gain_of_each_direction_better_than_flattening():
    scan, mask, true = shaded().scan, shaded().mask, shaded().bias_field
    assert gain().dtype == np.float32 and np.isfinite(gain()).all() and gain().min() > 0
    before, flattened, ours = (
        directional(true / found, mask).std()
        for found in (1, flattening_bias_field(scan, mask), gain())
    )
    assert ours < flattened < 0.25 * before


def test_recovers_the_gain_of_the_b0():
    b0 = shaded().scan.gradients.is_b0.argmax()
    assert np.log(gain() / shaded().bias_field)[shaded().mask, b0].std() < 0.4 * SHADED.common_gain


def test_leaves_the_trace_image_over_the_b0_as_it_was():
    b0, logarithm = shaded().scan.gradients.is_b0, np.log(gain())
    assert np.allclose(logarithm[..., ~b0].mean(-1), logarithm[..., b0].mean(-1), atol=1e-5)


def test_the_atlas_is_not_painted_onto_a_diseased_or_infant_brain():
    head = TensorHead.from_scan(brain().scan(ulf_gradients()), brain().mask)
    left = head.mask & (head.grid.points()[..., 0] < 0)
    head = head.altered(head.tissue, md=1.5, anisotropy=0.6).altered(left, md=1.2, anisotropy=0.1)
    clean, simulation = acquire(head, replace(SHADED, direction_gain=0)), acquire(head, SHADED)
    scan, mask = simulation.scan, simulation.mask
    with pytest.warns(ScanWarning) as caught:
        corrected = scan.with_data(scan.data / beta_dsw(scan, mask, template()))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "of the anisotropy" in messages and "median ADC" in messages
    ours, true = (fit_tensor(each, mask, reweightings=0) for each in (corrected, clean.scan))
    x = scan.grid.points()[..., 0]
    for side in (mask & (x < -5), mask & (x > 5)):
        assert ours.fa[side].mean() == pytest.approx(true.fa[side].mean(), abs=0.004)
        assert ours.md[side].mean() == pytest.approx(true.md[side].mean(), rel=0.05)


def test_the_gain_follows_the_head_through_any_pose_axis_order_and_scale():
    scan, mask = shaded().scan, shaded().mask
    turn, swap = np.eye(4), np.eye(4)[[2, 1, 0, 3]]
    turn[:3, :3] = Rotation.from_rotvec([0.5, -1.2, 0.8]).as_matrix()
    gradients = scan.gradients.rotated(turn[:3, :3])
    moved = Scan(1e7 * scan.data.swapaxes(0, 2), turn @ scan.affine @ swap, gradients)
    transform = replace(template(), affine=template().affine @ turn.T)
    found = beta_dsw(moved, mask.T, transform).swapaxes(0, 2)
    assert np.abs(np.log(found / gain()))[mask].max() < 0.01


@pytest.mark.parametrize("shells", [[6], [9], [8, 12]])
def test_patterns_split_the_gains_by_what_a_tensor_can_mimic(shells):
    bvals = np.repeat([0, 700, 1400][: len(shells) + 1], [2, *shells])
    gradients = Gradients(bvals, np.vstack([np.zeros((2, 3)), *map(hemisphere, shells)]))
    mimicked, rest = patterns(gradients)
    both = np.hstack([mimicked, rest])
    assert np.allclose(both.T @ both, np.eye(sum(shells) - len(shells)))
    assert np.allclose((bvals == np.unique(bvals)[:, None]) @ both, 0)
    assert np.allclose(design_matrix(gradients).T @ rest, 0)
