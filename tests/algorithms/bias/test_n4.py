import numpy as np
import SimpleITK as sitk

from ulfdmri.algorithms.bias.n4 import LEVELS, RESOLUTION, log_bias_field
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.simulate.fields import smooth_fields, standardised

#: Its 29 voxels span 196 mm, which is nearly two of the first level's spans, as ITK's mesh does.
GRID = Grid.centred((29, 29, 29), RESOLUTION)
MASK = np.linalg.norm(GRID.points(), axis=-1) < 80


def shaded_tissues():
    rng = np.random.default_rng(0)
    log_bias = standardised(smooth_fields(GRID, 1, 60.0, rng), MASK, 0.1)[..., 0]
    tissues = rng.choice([100.0, 150.0], GRID.shape) * rng.lognormal(0, 0.02, GRID.shape)
    return tissues * np.exp(log_bias), log_bias


def test_a_known_bias_field_is_found():
    image, true = shaded_tissues()
    assert (log_bias_field(image, MASK) - true)[MASK].std() < 0.01


def test_the_field_is_that_of_itk():
    image = shaded_tissues()[0]
    itk = sitk.N4BiasFieldCorrectionImageFilter()
    itk.SetMaximumNumberOfIterations([iterations for _, iterations in LEVELS])
    itk.SetNumberOfControlPoints([5] * 3)
    itk.SetConvergenceThreshold(0)
    given = sitk.GetImageFromArray(image)
    itk.Execute(given, sitk.GetImageFromArray(MASK.astype(np.uint8)))
    theirs = sitk.GetArrayFromImage(itk.GetLogBiasFieldAsImage(given))
    assert (log_bias_field(image, MASK) - theirs)[MASK].std() < 0.002


def test_a_flat_image_has_no_bias():
    assert not log_bias_field(np.full(GRID.shape, 7.0), MASK).any()
