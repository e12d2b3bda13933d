import nibabel as nib
import numpy as np
import pytest

from ulfdmri.algorithms.connectome.matrices import connectivity, end_regions, streamline_means
from ulfdmri.algorithms.connectome.tractogram import Tractogram
from ulfdmri.algorithms.connectome.weights import streamline_weights
from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.dwi.fluid import Fluid
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.fod.sphere_peaks import taper
from ulfdmri.algorithms.regions.files import ParcellationFiles
from ulfdmri.algorithms.regions.parcellation import Parcellation
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.tracts.files import write_tractogram

GRID = Grid.centred((12, 12, 6), 2.0)
SAME = TemplateTransform(np.eye(4), GRID, np.zeros((*GRID.shape, 3)), 1.0)


def straight(axis, count, rng):
    lines = np.repeat(rng.uniform(-1, 1, (count, 1, 3)) * [11.9, 11.9, 5.9], 24, axis=1)
    lines[..., axis] = np.arange(24) - 11.5
    return list(lines.astype("f4"))


def test_weights_undo_the_overtracking_of_one_of_two_crossing_bundles():
    rng = np.random.default_rng(0)
    fod = [2, 1] @ harmonics.basis(np.eye(3)[:2], 8) * taper(8)
    lines = Tractogram.of(straight(0, 1000, rng) + straight(1, 3000, rng))
    weights = streamline_weights(
        lines, np.tile(fod, (*GRID.shape, 1)), np.ones(GRID.shape, bool), GRID
    )
    assert weights[:1000].sum() / weights[1000:].sum() == pytest.approx(2, rel=0.15)


def test_counts_and_lengths_are_those_of_tck2connectome(tmp_path, mrtrix):
    rng = np.random.default_rng(0)
    lines = [
        np.linspace(*rng.uniform(-1, 1, (2, 3)) * [11, 11, 5], 20, dtype="f4") for _ in range(3000)
    ]
    regions = np.where(rng.random(GRID.shape) < 0.03, rng.integers(5, size=GRID.shape), -1)
    nib.save(nib.Nifti1Image((regions + 1).astype("i4"), GRID.affine), tmp_path / "nodes.nii")
    write_tractogram(tmp_path / "x.tck", lines, GRID)
    tractogram, images = (
        Tractogram.of(lines),
        {"fa": np.full(GRID.shape, 0.4), "md": np.ones(GRID.shape)},
    )
    means = streamline_means(tractogram, ScalarMaps(images, np.ones(GRID.shape, bool), GRID))
    ours = connectivity(
        end_regions(tractogram, regions, GRID), np.ones(5, bool), np.ones(3000), means
    )
    for name, flags in (("count", []), ("length", ["-scale_length", "-stat_edge", "mean"])):
        mrtrix(
            "tck2connectome",
            tmp_path / "x.tck",
            tmp_path / "nodes.nii",
            tmp_path / "m.csv",
            "-symmetric",
            *flags,
        )
        np.testing.assert_allclose(
            ours[name], np.loadtxt(tmp_path / "m.csv", delimiter=","), rtol=0.02
        )
    np.testing.assert_allclose(ours["fa"], 0.4, rtol=1e-5)


def stored(folder, image, rows="7\tleft\n3000\tright\n12\tgone\n0\tbackground"):
    nib.save(nib.Nifti1Image(image.astype("f4"), GRID.affine), folder / "x.nii")
    (folder / "x.tsv").write_text(f"index\tname\n{rows}")
    return Parcellation.read(ParcellationFiles("x", folder / "x.nii", folder / "x.tsv"))


def test_sparse_float_labels_and_a_region_outside_the_view(tmp_path):
    x = GRID.points()[..., 0]
    parcellation = stored(tmp_path, np.where(x < 0, 7.0, 3000.001))
    assert (parcellation.names, parcellation.hemispheres) == (
        ["left", "gone", "right"],
        ["L", None, "R"],
    )
    dry = Fluid(*np.zeros((2, *GRID.shape)), GRID)
    regions = parcellation.as_regions(parcellation.in_scan(SAME, x < 3, GRID), GRID, dry)
    np.testing.assert_allclose(
        [region.volume for region in regions], [6 * 12 * 6 * 8, np.nan, np.nan]
    )
    matrices = connectivity(np.zeros((2, 2), int), np.array([True, False, False]), np.ones(2), {})
    assert matrices["count"][0, 0] == 2 and np.isnan(matrices["count"].ravel()[1:]).all()


def test_interpolated_labels_are_refused(tmp_path):
    with pytest.raises(InputError, match="nearest neighbours"):
        stored(tmp_path, np.abs(GRID.points()[..., 0]) / 3)
