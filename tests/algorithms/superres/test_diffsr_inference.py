"""The shipped weights, on a block of a synthetic brain that they have not seen."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.sampling import resample_mask
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.errors import ProcessingError, ScanWarning
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.algorithms.superres.diffsr.inference import super_resolve
from ulfdmri.algorithms.superres.interpolation import cubic
from ulfdmri.algorithms.superres.methods import best_method


@pytest.fixture(scope="module")
def brain():
    return synthetic_brain(3, lesions=1)


@pytest.fixture(scope="module")
def box(brain):
    centre = np.clip(ndimage.center_of_mass(brain.lesions), 18, None).astype(int)
    return tuple(slice(middle - 17, middle + 18) for middle in centre)


@pytest.fixture(scope="module")
def block(brain, box):
    """A ULF scan of the block, its mask, and the truth's grid."""
    target = brain.grid.cropped(box)
    grid = target.with_resolution(3.5)
    return (
        acquire(brain, Effects(), grid=grid).scan,
        resample_mask(brain.mask, brain.grid, grid),
        target,
    )


@pytest.fixture(scope="module")
def fine(block):
    return super_resolve(*block)


@pytest.fixture(scope="module")
def tensors(brain, box, block, fine):
    """The truth's, cubic interpolation's and DiffSR's."""
    truth = Scan(brain.signal(ulf_gradients())[box], fine.affine, ulf_gradients())
    return [fit_tensor(scan, brain.mask[box]) for scan in (truth, cubic(*block), fine)]


def test_white_matter_fa_md_and_v1_are_closer_to_the_truth_than_by_cubic(tensors):
    truth, *found = tensors
    tissue = (truth.md > 0) & (truth.md < 1.2e-3)
    white = tissue & (truth.fa > 0.35)
    interpolated, learned = (
        np.array(
            [
                np.abs(fit.fa - truth.fa)[white].mean(),
                np.abs(fit.md - truth.md)[tissue].mean(),
                axis_angle(fit.v1, truth.v1)[white].mean(),
            ]
        )
        for fit in found
    )
    assert (learned < [0.9, 0.9, 1] * interpolated).all()
    assert found[1].md[white].mean() == pytest.approx(truth.md[white].mean(), rel=0.03)


def test_a_lesion_keeps_its_contrast(brain, box, tensors):
    lesion = brain.lesions[box]
    around = brain.white_matter[box] & ~ndimage.binary_dilation(lesion, iterations=2)
    true, _, found = (fit.md[around].mean() - fit.md[lesion].mean() for fit in tensors)
    assert found == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize(("order", "scale"), [((2, 0, 1), 1e-7), ((1, 0, 2), 1e7)])
def test_storage_order_tilt_and_intensity_scale_do_not_matter(block, fine, order, scale):
    scan, mask, target = block
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_rotvec([0.2, -0.3, 0.1]).as_matrix()

    def stored(image):
        return image.transpose(*order, *range(3, image.ndim))[::-1]

    def grid_of(grid):
        shape, flip = tuple(grid.shape[axis] for axis in order), np.diag([-1.0, 1, 1, 1])
        flip[0, 3] = shape[0] - 1
        return Grid(shape, tilt @ grid.affine[:, [*order, 3]] @ flip)

    other = Scan(
        scale * stored(scan.data), grid_of(scan.grid).affine, scan.gradients.rotated(tilt[:3, :3])
    )
    found = super_resolve(other, stored(mask), grid_of(target))
    np.testing.assert_allclose(found.data / scale, stored(fine.data), rtol=0.01, atol=1)


def crossing(gradients, voxel_size=3.0):
    """A uniform block of two fibres at right angles, and its mask."""
    axes = Rotation.from_rotvec([0.4, 0.5, 0.6]).as_matrix()[:2]
    rates = 0.3e-3 + 1.4e-3 * (gradients.directions @ axes.T) ** 2
    signal = np.exp(-gradients.bvals[:, None] * rates).mean(axis=1)
    grid = Grid.centred((10, 10, 10), voxel_size)
    return Scan(np.tile(signal, (10, 10, 10, 1)), grid.affine, gradients), np.ones(
        grid.shape, bool
    )


def shells():
    """A uniform scan of four shells, and its true and fine log signals in the middle."""
    counts = [2, 3, 12, 40]
    directions = np.vstack([np.zeros((2, 3)), *map(hemisphere, counts[1:])])
    scan, mask = crossing(Gradients(np.repeat([0, 200, 1000, 2500], counts), directions))
    found = super_resolve(scan, mask, scan.grid.with_resolution(2))
    assert found.gradients is scan.gradients
    return scan, np.log(scan.data[5, 5, 5]), np.log(found.data[7, 7, 7])


def test_shells_are_carried_through():
    _, true, middle = shells()
    np.testing.assert_allclose(middle, true, atol=0.12)


def test_detail_above_order_two_is_carried_through():
    scan, true, middle = shells()
    dyads = scan.gradients[-40:].dyads
    above_two = np.eye(40) - dyads @ np.linalg.pinv(dyads)
    assert np.abs(above_two @ true[-40:]).max() > 0.3
    np.testing.assert_allclose(above_two @ middle[-40:], above_two @ true[-40:], atol=1e-3)


def test_far_from_the_brain_the_result_is_cubic(block):
    scan, _, target = block
    mask = np.zeros(scan.grid.shape, bool)
    mask[:8, :8, :8] = True
    difference = super_resolve(scan, mask, target).data - cubic(*block).data
    assert difference[:14, :14, :14].std() > 10 and not difference[22:].any()


@pytest.mark.parametrize(
    ("voxel_size", "resolution", "gradients", "message"),
    [
        (5, 3, ulf_gradients(), "voxels of 5 mm"),
        (3.5, 1, ulf_gradients(), "1 mm is outside half"),
        (3, 2, ulf_gradients(9, 5000), "b=5000"),
    ],
)
def test_a_scan_outside_the_training_is_warned_of(voxel_size, resolution, gradients, message):
    scan, mask = crossing(gradients, voxel_size)
    with pytest.warns(ScanWarning, match=message):
        super_resolve(scan, mask, scan.grid.with_resolution(resolution))


def test_a_very_noisy_scan_is_warned_of():
    scan, mask = crossing(ulf_gradients())
    noisy = np.abs(scan.data + np.random.default_rng(0).normal(0, 0.25, scan.data.shape))
    with pytest.warns(ScanWarning, match="an SNR of"):
        super_resolve(scan.with_data(noisy), mask, scan.grid.with_resolution(2))


def test_a_series_without_attenuation_is_refused():
    scan, mask = crossing(ulf_gradients())
    with pytest.raises(ProcessingError, match="no darker"):
        super_resolve(scan.with_data(np.ones_like(scan.data)), mask, scan.grid.with_resolution(2))


@pytest.mark.parametrize(("in_plane", "method"), [(0.9, "cubic"), (1.8, "diffsr")])
def test_auto_leaves_fine_slices_to_interpolation(in_plane, method):
    grid = Grid((64, 64, 30), np.diag([in_plane, in_plane, 4, 1]))
    assert best_method(Protocol(grid, ulf_gradients())).method == method
