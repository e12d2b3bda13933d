import numpy as np
import pytest

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.template_fibres import FibreTemplate, with_template_fibres

GRID = Grid.centred((26, 32, 26), 8.0)
LEFT, RIGHT = np.array([[1, 2, 2], [2, -2, 1]]) / 3


def test_a_brain_takes_the_templates_fibres_and_keeps_its_b0(tmp_path):
    write_image(tmp_path / "p.nii", np.where(GRID.points()[..., :1] < 0, LEFT, RIGHT), GRID.affine)
    plain, template = synthetic_brain(0, 5.0), FibreTemplate.read(tmp_path / "p.nii")
    brain = with_template_fibres(plain, template, np.random.default_rng(0))
    scan = brain.scan(ulf_gradients())
    np.testing.assert_allclose(scan.mean_b0, plain.scan(ulf_gradients()).mean_b0, rtol=1e-4)
    fit, x = fit_tensor(scan, brain.mask), brain.anatomy.mni[..., 0]
    for side, axis in (x < -10, LEFT), (x > 10, RIGHT):
        assert np.median(axis_angle(fit.v1[side & brain.white_matter], axis)) < 20
    assert fit.fa[brain.white_matter].mean() > 1.7 * fit.fa[brain.anatomy.grey > 0.9].mean()


def test_an_image_without_peaks_is_refused(tmp_path):
    write_image(tmp_path / "p.nii", np.zeros((*GRID.shape, 3)), GRID.affine)
    with pytest.raises(InputError, match="no peak"):
        FibreTemplate.read(tmp_path / "p.nii")
