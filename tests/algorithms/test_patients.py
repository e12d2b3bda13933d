"""Simulated patients, and the registration and tissue classes that must follow them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import low_field_head
from testbed.patients import pushed
from ulfdmri import Scan, brain_mask, fit_adc, fit_tensor
from ulfdmri.algorithms.dwi.fluid import Fluid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.mni152.ventricles import in_lateral_ventricles
from ulfdmri.algorithms.regions.table import region_table
from ulfdmri.algorithms.regions.tissues import tissue_regions, ventricle_regions
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.heads import brain_centre
from ulfdmri.algorithms.simulate.low_field import whole_head
from ulfdmri.algorithms.simulate.patients import HEALTHY, Condition, Patient
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

HYDROCEPHALUS = Condition(ventricles=200)
TABLE = protocols.ulf_gradients()


@cache
def patient(condition=HEALTHY):
    if condition != HEALTHY:
        return condition.given_to(patient())
    return Patient.of(low_field_head.brain(), low_field_head.brain().anatomy.mni)


def tensor_of(head):
    return fit_tensor(Scan(head.signal(TABLE), head.grid.affine, TABLE), head.mask)


def clinical(head):
    grid = protocols.isocentre_grid(protocols.CLINICAL_VOXEL).shifted(brain_centre(head))
    effects = replace(TYPICAL, motion=0, direction_gain=0)
    whole = whole_head(head, low_field_contrast())
    return acquire(whole, effects, 0, protocols.clinical_gradients(), grid)


@cache
def registered(condition):
    made = clinical(patient(condition))
    mask = brain_mask(made.scan)
    assert 2 * np.sum(mask & made.mask) / (mask.sum() + made.mask.sum()) > 0.95
    return made.scan, mask, register_template(made.scan, mask, age=condition.age)


def miss(head, transform):
    """Millimetres from the true MNI coordinates, in white matter within 25 mm of a ventricle."""
    near = ndimage.distance_transform_edt(head.images["ventricles"] < 0.5, head.grid.voxel_size)
    white = head.white_matter & (near < 25)
    found = transform.to_template(head.grid.points()[white])
    return np.linalg.norm(found - head.warped(head.mni)[white], axis=1).mean()


def test_growth_changes_the_shape_and_leaves_the_tissue():
    grown, plain = patient(HYDROCEPHALUS), patient()
    after, before = tensor_of(grown), tensor_of(plain)
    water = (after.md > 2e-3) & in_lateral_ventricles(grown.warped(grown.mni))
    assert water.sum() * grown.grid.voxel_volume / 1000 == pytest.approx(200, rel=0.1)
    assert np.mean(grown.mask == plain.mask) > 0.998
    white = grown.white_matter
    for name in ("fa", "md"):
        true = grown.warped(getattr(before, name))[white].mean()
        assert getattr(after, name)[white].mean() == pytest.approx(true, rel=0.03)


def test_tissue_changes_leave_the_shape():
    old = patient(Condition(atrophy=100, wetness=0.5))
    assert not old.shift.any()
    assert old.millilitres("fluid") - patient().millilitres("fluid") == pytest.approx(100, rel=0.3)
    wall = ndimage.binary_dilation(old.images["ventricles"] > 0.5) & old.white_matter
    assert np.median(tensor_of(old).md[wall] / tensor_of(patient()).md[wall]) > 1.3


def test_a_swelling_infarct_moves_the_midline():
    struck = patient(Condition(infarct=60, swelling=1.9))
    assert struck.millilitres("infarct") == pytest.approx(114, rel=0.05)
    midline = struck.mask & (np.abs(struck.warped(struck.mni)[..., 0]) < 2)
    assert 3 < struck.shift[midline][:, 0].max() < 12
    core = struck.images["infarct"] > 0.9
    assert np.median(tensor_of(struck).md[core]) == pytest.approx(0.47e-3, rel=0.15)


def test_a_newborn_has_the_textbook_s_values():
    baby = patient(Condition(age=0))
    tensor = tensor_of(baby)
    assert baby.mask.sum() * baby.grid.voxel_volume / 1000 == pytest.approx(400, rel=0.02)
    assert 1.1e-3 < np.median(tensor.md[baby.white_matter]) < 1.5e-3
    assert 0.15 < np.median(tensor.fa[baby.white_matter]) < 0.25


def test_hydrocephalus_is_followed_and_the_transform_inverts():
    head, (scan, mask, transform) = patient(HYDROCEPHALUS), registered(HYDROCEPHALUS)
    affine = replace(transform, displacement=0 * transform.displacement)
    assert miss(head, transform) < min(3, 0.4 * miss(head, affine))
    points = scan.grid.points()[mask]
    assert np.linalg.det(transform.jacobians(points)).min() > 0
    assert np.abs(transform.to_scan(transform.to_template(points)) - points).max() < 0.1


def test_growth_by_another_law_is_followed_too():
    head = pushed(patient(), 70)
    made = clinical(head)
    transform = register_template(made.scan, made.mask)
    assert miss(head, transform) < 2.5


@pytest.mark.parametrize(
    "condition", [HYDROCEPHALUS, Condition(70, atrophy=120), Condition(age=0)]
)
def test_tissue_holds_no_fluid_and_the_ventricles_have_their_volume(condition):
    head, (scan, mask, transform) = patient(condition), registered(condition)
    fluid, maps = (
        Fluid.of(scan, mask),
        ScalarMaps({"adc": fit_adc(scan, mask)}, mask, scan.grid),
    )
    regions = tissue_regions(fluid, mask, scan.grid, load_atlas(), transform)
    clean = Scan(head.signal(scan.gradients), head.grid.affine, scan.gradients)
    true = fit_adc(clean, head.mask)[head.white_matter].mean()
    for row in region_table(regions[:2], [maps]):
        assert row["adc"] == pytest.approx(true, rel=0.06)
    for region in regions:
        wet = sample(head.images["fluid"], head.grid, region.points) > 0.8
        assert np.average(wet, weights=region.weights) < 0.02
    if condition.ventricles:
        volume = sum(region.volume for region in ventricle_regions(fluid, mask, transform))
        assert volume / 1000 == pytest.approx(head.millilitres("ventricles"), rel=0.12)


def test_ventricles_that_leave_the_view_have_no_volume():
    scan, mask, transform = registered(HYDROCEPHALUS)
    cut = mask & (scan.grid.points()[..., 2] < 18)
    assert all(np.isnan(r.volume) for r in ventricle_regions(Fluid.of(scan, cut), cut, transform))


def test_bright_fluid_has_its_true_share_too():
    brain = synthetic_brain(4, 3.0)
    made = acquire(brain, Effects(snr=25, common_gain=0.2), 0, TABLE, brain.grid)
    fluid, true = Fluid.of(made.scan, made.mask), brain.anatomy.fluid
    share, mixed = fluid.share, (true > 0.2) & (true < 0.3)
    deep = ndimage.binary_erosion(brain.mask, iterations=3)
    assert np.abs(share - true)[deep & (true > 0.3)].mean() < 0.15
    assert share[deep & (true < 0.05)].mean() < 0.01
    # A quarter of bright fluid is half of the signal.
    assert fluid.tissue_weights(brain.grid.points()[deep & mixed]).mean() < 0.3
