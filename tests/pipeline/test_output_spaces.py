"""A synthetic brain, whose true MNI coordinates are known, in two templates."""

import ants
import nibabel as nib
import numpy as np
import pytest
from nilearn import datasets

from testbed.oblique_phantom import PLAIN, add_scan
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.pipeline.cli.app import main

#: From MNI millimetres to each template's.
TEMPLATES = {
    "MNI152NLin2009aSym": np.eye(4),
    "Small": np.array([[0.9, 0, 0, 12], [0, 0.85, 0.1, -20], [0, -0.1, 0.9, 9], [0, 0, 0, 1]]),
}


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    root, brain = tmp_path_factory.mktemp("spaces"), synthetic_brain(5)
    add_scan(root / "bids", scan=acquire(brain, Effects(), 0).scan)
    mni = datasets.load_mni152_template(resolution=3)
    for label, matrix in TEMPLATES.items():
        folder = root / "templates" / f"tpl-{label}"
        folder.mkdir(parents=True)
        for name, data in (
            ("T1w", mni.get_fdata()),
            ("desc-brain_mask", 1.0 * (mni.get_fdata() > 0.1)),
        ):
            nib.save(
                nib.Nifti1Image(data, matrix @ mni.affine),
                folder / f"tpl-{label}_res-02_{name}.nii.gz",
            )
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
def test_ants_makes_our_map_from_our_transform(processed, label):
    folder = processed[1]
    ours = ants.image_read(
        str(folder / f"sub-01_space-{label}_model-tensor_param-fa_dwimap.nii.gz")
    )
    native = ants.image_read(str(folder / "sub-01_model-tensor_param-fa_dwimap.nii.gz"))
    theirs = ants.apply_transforms(
        ours, native, [str(folder / f"sub-01_from-scan_to-{label}_mode-image_xfm.nii.gz")]
    )
    inside = ours.numpy() > 0
    assert np.corrcoef(ours.numpy()[inside], theirs.numpy()[inside])[0, 1] > 0.99
