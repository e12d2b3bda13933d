"""A synthetic brain, whose true MNI coordinates are known, in two templates."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from promises.bids_drafts import assert_follows_bids_drafts
from promises.surface import assert_keeps_released_outputs
from testbed.oblique_phantom import PLAIN, add_scan
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.mni152 import T1W, read_template
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.pipeline.cli.app import main

#: From MNI millimetres to each template's.
TEMPLATES = {
    "MNI152NLin2009aSym": np.eye(4),
    "Small": np.array([[0.9, 0, 0, 12], [0, 0.85, 0.09, -20], [0, -0.085, 0.9, 9], [0, 0, 0, 1]]),
}
XFORM_CODES = {"MNI152NLin2009aSym": 4, "Small": 5}


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    root, brain = tmp_path_factory.mktemp("spaces"), synthetic_brain(5)
    add_scan(root / "bids", scan=acquire(brain, Effects(), 0).scan)
    t1w, grid = read_template(T1W)
    coarse = grid.with_resolution(3)
    t1w = resample(t1w, grid, coarse)
    for label, matrix in TEMPLATES.items():
        folder = root / "templates" / f"tpl-{label}"
        folder.mkdir(parents=True)
        for name, data in (("T1w", t1w), ("desc-brain_mask", t1w > 0.1)):
            path = folder / f"tpl-{label}_res-02_{name}.nii.gz"
            write_image(path, data, matrix @ coarse.affine, XFORM_CODES[label])
    flags = [
        "--nprocs",
        1,
        "--stop-after",
        "evaluation",
        "--fod-model",
        "none",
        "--super-resolution",
        "none",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(root / "templates"))
        assert (
            main(
                [
                    root / "bids",
                    root / "out",
                    "participant",
                    *PLAIN,
                    *flags,
                    "--output-spaces",
                    *TEMPLATES,
                ]
            )
            == 0
        )
    return brain, root / "out/sub-01/dwi"


@pytest.mark.parametrize("label", TEMPLATES)
def test_white_matter_lands_where_it_belongs(processed, label):
    brain, folder = processed
    field, grid = read_image(folder / f"sub-01_from-{label}_to-scan_mode-image_xfm.nii.gz")
    moved = brain.grid.points() + resample(
        field * [-1, -1, 1], Grid(grid.shape, grid.affine), brain.grid
    )
    truth = transform_points(TEMPLATES[label], brain.anatomy.mni)
    assert np.median(np.linalg.norm(moved - truth, axis=-1)[brain.white_matter]) < 3.5


@pytest.mark.parametrize("label", TEMPLATES)
def test_itk_makes_our_map_from_our_transform(processed, label):
    folder = processed[1]
    ours = sitk.ReadImage(folder / f"sub-01_space-{label}_model-tensor_param-fa_dwimap.nii.gz")
    native = sitk.ReadImage(folder / "sub-01_model-tensor_param-fa_dwimap.nii.gz")
    field = folder / f"sub-01_from-scan_to-{label}_mode-image_xfm.nii.gz"
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(field, sitk.sitkVectorFloat64))
    ours, theirs = map(sitk.GetArrayFromImage, (ours, sitk.Resample(native, ours, transform)))
    assert np.corrcoef(ours[ours > 0], theirs[ours > 0])[0, 1] > 0.99


@pytest.mark.parametrize("label", TEMPLATES)
def test_an_image_has_the_xform_code_of_its_space(processed, label):
    for pattern, code in {
        f"*_space-{label}_*.nii.gz": XFORM_CODES[label],
        f"*_to-{label}_*.nii.gz": XFORM_CODES[label],
        f"*_from-{label}_*.nii.gz": 1,
        "sub-01_model-*.nii.gz": 1,
    }.items():
        headers = [nib.load(path).header for path in processed[1].glob(pattern)]
        assert {int(h[form]) for h in headers for form in ("sform_code", "qform_code")} == {code}


def test_the_outputs_have_their_released_names_and_follow_bids(processed):
    assert_follows_bids_drafts(processed[1].parents[1])
    assert_keeps_released_outputs(processed[1].parents[1], "tensor", "registration", "template")
