import numpy as np
import pytest

import ulfdmri
from testbed.oblique_phantom import FA, FIBRE, MD, phantom, store
from ulfdmri.algorithms.dwi.spheres import axis_angle


def test_a_script_through_the_public_names(tmp_path):
    scan = ulfdmri.read_scan(store(phantom(noise=5)[0], tmp_path / "dwi.nii"))
    mask = ulfdmri.brain_mask(scan)
    scan = ulfdmri.debias(scan, mask, "n4")
    fine = ulfdmri.super_resolve(scan, mask, "cubic", resolution=3)
    core = np.linalg.norm(fine.grid.points(), axis=-1) < 15
    tensor = ulfdmri.fit_tensor(fine, core)
    assert (tensor.fa[core].mean(), tensor.md[core].mean()) == pytest.approx((FA, MD), rel=0.02)
    dense = ulfdmri.upsample(fine, core, method="sh")
    assert len(dense.gradients) == 61
    assert axis_angle(ulfdmri.fit_fod(dense, core).peaks[core][:, :3], FIBRE).max() < 3


def test_wrong_arguments_are_named():
    scan, mask = phantom()
    with pytest.raises(ValueError, match="not one of csd"):
        ulfdmri.fit_fod(scan, mask, "best")
    with pytest.raises(ValueError, match="shape"):
        ulfdmri.fit_tensor(scan, mask[1:])
