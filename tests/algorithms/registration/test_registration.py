import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shaded_head import brain, shaded, template
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import InputError, ProcessingError, ScanWarning
from ulfdmri.algorithms.io.array_files import write_arrays
from ulfdmri.algorithms.registration.atlas import SHIPPED, load_atlas
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform, tissue_probabilities


def mean_miss(transform, matrix=None, where=True):
    """Millimetres from the true MNI coordinates, in white matter."""
    head = brain()
    white = head.white_matter & where
    points = transform_points(np.eye(4) if matrix is None else matrix, head.grid.points()[white])
    return np.linalg.norm(transform.to_template(points) - head.anatomy.mni[white], axis=1).mean()


def test_finds_the_true_template_coordinates():
    assert mean_miss(template()) < 2


def test_small_head_on_its_side_partly_out_of_view_in_a_left_handed_grid():
    scan, mask = shaded().scan, shaded().mask
    rotation = Rotation.from_rotvec([20, 95, -15], degrees=True).as_matrix()
    matrix = np.block([[0.8 * rotation, np.array([[300], [-100], [50]])], [np.eye(4)[3]]])
    swap = np.eye(4)[[1, 0, 2, 3]]
    data, mask = (image[:, :, :35].swapaxes(0, 1) for image in (scan.data, mask))
    moved = Scan(1e-6 * data, matrix @ scan.affine @ swap, scan.gradients.rotated(rotation))
    with pytest.warns(ScanWarning, match="small for an adult"):
        transform = register_template(moved, mask)
    assert (
        mean_miss(transform, matrix, scan.grid.to_voxels(brain().grid.points())[..., 2] < 34) < 2.5
    )


def test_a_large_cavity_is_ignored_and_reported():
    scan, mask = shaded().scan, shaded().mask

    def cavity(grid):
        return (grid.points()[..., 0] > 15) & (grid.points()[..., 2] > 0)

    data = scan.data.copy()
    data[cavity(scan.grid) & mask] = scan.data.max() / 2 * np.exp(-3e-3 * scan.gradients.bvals)
    with pytest.warns(ScanWarning, match="cavities"):
        transform = register_template(scan.with_data(data), mask)
    assert mean_miss(transform, where=~cavity(brain().grid)) < 2.5


def test_a_brain_shaped_thing_with_no_anatomy_is_refused():
    scan, mask = shaded().scan, shaded().mask
    data = scan.data.copy()
    data[mask] = np.random.default_rng(0).permutation(data[mask])
    with pytest.raises(ProcessingError, match="could not be registered"):
        register_template(scan.with_data(data), mask)


def test_an_empty_mask_is_refused():
    with pytest.raises(ProcessingError, match="too little signal"):
        register_template(shaded().scan, np.zeros_like(shaded().mask))


def test_the_saved_transform_inverts_inside_and_outside_the_head(tmp_path):
    template().save(tmp_path / "transform")
    loaded = TemplateTransform.load(tmp_path / "transform")
    points = np.random.default_rng(0).normal(0, 60, (50, 40, 3))
    assert np.abs(loaded.to_scan(template().to_template(points)) - points).max() < 0.01
    assert loaded.score == template().score


def test_rotations_take_directions_to_the_template():
    affine = np.diag([1.2, 1.2, 1.2, 1])
    affine[:3, :3] @= (rotation := Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix())
    transform = TemplateTransform(affine, Grid.centred((2, 2, 2), 4), np.zeros((2, 2, 2, 3)), 1)
    assert np.allclose(transform.rotations(np.ones((1, 3))), rotation)


def test_tissue_probabilities_lie_on_the_tissues():
    anatomy = brain().anatomy
    tissues = tissue_probabilities(template(), brain().grid)
    for index, true in enumerate((anatomy.white, anatomy.grey, anatomy.fluid)):
        assert tissues[true > 0.9].mean(axis=0).argmax() == index


def test_unusable_atlas_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(SHIPPED.read_bytes()[:5000])
    write_arrays(tmp_path / "newer", "ulfdmri atlas 4", {"support": np.ones(3)})
    write_arrays(tmp_path / "partial", "ulfdmri atlas 1", {"support": np.ones(3)})
    write_arrays(tmp_path / "nan", "ulfdmri atlas 1", {"support": np.full(3, np.nan)})
    causes = {"cut": "not a whole", "newer": "atlas 4", "partial": "incomplete", "nan": "finite"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_atlas(tmp_path / name)
