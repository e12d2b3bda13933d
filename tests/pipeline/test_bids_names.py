"""The table of output names follows BIDS, and the checks of names and sidecars can fail."""

import json
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest

from promises.bids_drafts import assert_follows_bids_drafts, name_faults
from ulfdmri.outputs import names

KINDS = {key: value for key, value in vars(names).items() if isinstance(value, names.Name)}
#: What a writer adds to a name of the table.
OPEN_ENTITIES = {
    "MODEL_MAP": {"model": "tensor", "param": "fa"},
    "TEMPLATE_TRANSFORM": names.between("scan", "MNI152NLin2009cAsym"),
    "RIGID_TRANSFORM": names.between("scan", "T1w"),
}
LABELS = {
    "desc": "upsampled",
    "res": "sr",
    "param": "fa",
    "model": "csd",
    "track": "probabilistic",
    "tract": "Fornix",
    "space": "MNI152NLin2009cAsym",
    "hemi": "L",
}
HARMONICS = {
    "Type": "sh",
    "EncodingAxis": 3,
    "Reference": "xyz",
    "SphericalHarmonicBasis": "mrtrix3",
    "SphericalHarmonicDegree": 2,
}
FOD = "sub-01_model-csd_param-wm_dwimap.nii.gz"


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_follows_the_schema_whatever_entities_it_is_given(kind):
    free = [key for key in LABELS if key not in KINDS[kind].entities]
    for keys in [(), *combinations(free, 2)]:
        entities = OPEN_ENTITIES.get(kind, {}) | {key: LABELS[key] for key in keys}
        name = KINDS[kind].of("sub-01_ses-a_acq-b_dir-AP_run-1", **entities)
        assert list(name_faults(name)) == [], name


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("sub-01_desc-brain_res-sr_mask.nii.gz", "out of order"),
        ("sub-01_res-sr_model-csd_param-wm_dwimap.nii.gz", "out of order"),
        ("sub-01_tract-Fornix_hemi-L_tractogram.trx", "out of order"),
        ("sub-01_bundle-Fornix_tractogram.trx", "unknown"),
        ("sub-01_model-rumba-tv_param-wm_dwimap.nii.gz", "alphanumeric"),
        ("sub-01_param-fa_dwimap.nii.gz", "lacks the entity model"),
        ("sub-01_hemi-left_tractogram.trx", "neither L nor R"),
        ("sub-01_track-other_tractogram.trx", "tracking method"),
    ],
)
def test_a_wrong_name_is_found(name, fault):
    [found] = name_faults(name)
    assert fault in found


def write(root, name, sidecar):
    (folder := root / "sub-01/dwi").mkdir(parents=True)
    image = nib.Nifti1Image(np.ones((2, 2, 2, 6), np.float32), np.eye(4))
    image.to_filename(folder / name) if name.endswith(".gz") else (folder / name).touch()
    if sidecar is not None:
        (folder / f"{name.partition('.')[0]}.json").write_text(json.dumps(sidecar))
    return root


def fod_sidecar(**changes):
    return {"Model": {}, "OrientationEncoding": HARMONICS | changes}


def test_a_right_sidecar_passes(tmp_path):
    assert_follows_bids_drafts(write(tmp_path, FOD, fod_sidecar()))


@pytest.mark.parametrize(
    ("name", "sidecar", "fault"),
    [
        (FOD, None, "no sidecar"),
        (FOD, {"OrientationEncoding": HARMONICS}, "lacks Model"),
        (FOD, {"Model": {"Parameters": {"FitMethod": "guess"}}}, "FitMethod cannot"),
        (FOD, {"Model": {}}, "lacks OrientationEncoding"),
        (FOD, fod_sidecar(Reference="world"), "Reference cannot"),
        (FOD, fod_sidecar(SphericalHarmonicDegree=4), "Degree cannot"),
        (FOD, fod_sidecar(Type="dec"), "6 volumes cannot"),
        (FOD, fod_sidecar(Type="tensor"), "lacks TensorRank"),
        ("sub-01_res-sr_desc-brain_mask.nii.gz", {}, "lacks Resolution"),
        ("sub-01_desc-preproc_dwi.nii.gz", {}, "lacks SkullStripped"),
        ("sub-01_desc-preproc_dwi.nii.gz", {"SkullStripped": False}, "no .bvec"),
        ("sub-01_tractogram.trx", {}, "lacks StreamlineTermination"),
        ("sub-01_tractogram.trx", {"StreamlineSeeding": {"Sources": [{}]}}, "lacks Type"),
    ],
)
def test_a_wrong_sidecar_is_found(tmp_path, name, sidecar, fault):
    with pytest.raises(AssertionError, match=fault):
        assert_follows_bids_drafts(write(tmp_path, name, sidecar))
