from functools import cache

import numpy as np
import pytest

from shaded_head import brain
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import ulf_gradients


def fitted(head):
    return fit_tensor(head.scan(ulf_gradients()), head.mask)


@cache
def tensor():
    return fitted(brain())


def near(point):
    return np.linalg.norm(brain().anatomy.mni - point, axis=-1) < 4


def test_tissues_have_an_adults_volume_and_diffusivities():
    anatomy = brain().anatomy
    assert 1250 < brain().mask.sum() * anatomy.grid.voxel_volume / 1000 < 1850
    white, grey, fluid = anatomy.white > 0.9, anatomy.grey > 0.95, anatomy.fluid > 0.98
    assert 0.65e-3 < tensor().md[white].mean() < tensor().md[grey].mean() < 0.95e-3
    assert tensor().md[fluid].mean() == pytest.approx(3e-3, rel=0.05)
    assert tensor().fa[grey].mean() < 0.2 and 0.45 < tensor().fa[white].mean() < 0.65
    assert anatomy.scalp[brain().mask].max() == anatomy.eyes[brain().mask].max() == 0


@pytest.mark.parametrize(
    ("bundle", "point", "axis"),
    [
        ("CorpusCallosum_L", (-2, -10, 26), 0),
        ("Cingulum_R", (8, -8, 36), 1),
        ("Corticospinal_L", (-22, -16, 6), 2),
        ("InferiorLongitudinal_R", (43, -38, -9), 1),
    ],
)
def test_bundles_run_where_and_as_they_should(bundle, point, axis):
    voxels = near(point) & brain().bundles[bundle]
    assert voxels.any() and np.abs(tensor().v1[voxels]).mean(axis=0).argmax() == axis


def test_much_of_the_white_matter_holds_crossings():
    fibres, axes = brain().fibres[brain().white_matter], brain().directions[brain().white_matter]
    apart = np.abs(np.sum(axes[:, 0] * axes[:, 1], axis=-1)) < np.cos(np.radians(40))
    assert np.mean(apart & (fibres[:, 1] > 0.25 * fibres[:, 0])) > 0.1


def test_a_lesion_lowers_md_and_leaves_the_rest_of_its_seeds_head():
    ill = synthetic_brain(1, voxel_size=3.0, lesions=1)
    ratio = fitted(ill).md[ill.mask] / tensor().md[ill.mask]
    assert np.median(ratio[ill.lesions[ill.mask]]) == pytest.approx(0.63, abs=0.05)
    assert np.mean(np.isclose(ratio, 1)) > 0.98


def test_seeds_give_different_heads():
    other = synthetic_brain(2, voxel_size=3.0).anatomy.white
    assert 0.5 < np.corrcoef(other.ravel(), brain().anatomy.white.ravel())[0, 1] < 0.95
