"""RISH on the outputs of a study of balls, each with fibres in a direction of its own."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, normalised
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.harmonise.protocols import common_protocol
from ulfdmri.algorithms.io.tables import write_tsv
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.tracts.files import write_tractogram
from ulfdmri.pipeline.cli.app import main

BALL = Grid.centred((20, 20, 20), 4.0)
MASK = np.linalg.norm(BALL.points(), axis=-1) < 38
#: The site's effect is on the template's right only. The tract lies there.
RIGHT = BALL.points()[..., 0] > 0
PEOPLE = [("a", 20), ("a", 30), ("a", 40), ("b", 35), ("b", 50), ("b", 60)]


def tensors(axis, age, offset):
    md = 7e-4 * (1 + 0.002 * age) * np.where(offset & RIGHT, 1.15, 1)
    anisotropy = np.where(offset & RIGHT, 0.8, 1)[..., None]
    shape = (np.outer(axis, axis) - np.eye(3) / 3)[np.triu_indices(3)]
    diffusivity = md[..., None] * (np.array([1, 0, 0, 1, 0, 1]) + 1.2 * anisotropy * shape)
    return Tensor(diffusivity, 100.0 * MASK + 1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, rng, people = tmp_path_factory.mktemp("rish") / "out", np.random.default_rng(0), []
    for site, age in PEOPLE:
        name, axis = f"sub-{site}{age}", normalised(rng.normal(size=3))
        prefix = root / name / "dwi" / name
        prefix.parent.mkdir(parents=True)
        pose = np.eye(4)
        pose[:3, 3] = rng.normal(0, 20, 3)
        grid, tensor = Grid(BALL.shape, pose @ BALL.affine), tensors(axis, age, site == "b")
        table = ulf_gradients(b_value=700 if site == "a" else 760)
        write_scan(
            Scan(tensor.predict(table), grid.affine, table), f"{prefix}_desc-preproc_dwi.nii.gz"
        )
        write_image(Path(f"{prefix}_desc-brain_mask.nii.gz"), MASK, grid.affine)
        transform = TemplateTransform(np.linalg.inv(pose), BALL, np.zeros((*BALL.shape, 3)), 1)
        transform.save(Path(f"{prefix}_from-scan_to-atlas_mode-points_xfm.safetensors"))
        line = np.linspace([22, -15, 0], [22, 15, 0], 20, dtype=np.float32) + pose[:3, 3]
        write_tractogram(Path(f"{prefix}_tract-Line_track-x_tractogram.tck"), [line], grid)
        row = {
            "tract": "Line",
            "hemisphere": None,
            "fa": tensor.fa[15, 10, 10],
            "md": tensor.md[15, 10, 10],
        }
        write_tsv(Path(f"{prefix}_desc-tracts_stats.tsv"), [row])
        people.append({"participant_id": name, "site": site, "age": age})
    root.with_name("bids").mkdir()
    write_tsv(root.with_name("bids") / "participants.tsv", people)
    flags = [
        "--site-column",
        "site",
        "--keep",
        "age",
        "--harmonise",
        "rish",
        "--reference-site",
        "a",
    ]
    assert main([root.with_name("bids"), root, "group", *flags]) == 0
    return root


def series(root, name):
    raw = read_scan(root / name / "dwi" / f"{name}_desc-preproc_dwi.nii.gz")
    return raw, read_scan(root / f"group/harmonised/{name}/dwi/{name}_desc-harmonised_dwi.nii.gz")


def test_the_offset_goes_and_age_stays(study):
    table = pd.read_csv(study / "group/tracts_harmonised.tsv", sep="\t").query("site == 'b'")
    true = [tensors(np.array([1.0, 0, 0]), age, False) for age in table.age]
    for name in ("fa", "md"):
        expected = np.array([getattr(tensor, name)[15, 10, 10] for tensor in true])
        assert np.all(abs(table[name] - expected) < 0.2 * abs(table[f"{name}_raw"] - expected))


def test_directions_the_unaffected_side_and_the_reference_site_stay(study):
    raw, harmonised = series(study, "sub-b50")
    before, after = fit_tensor(raw, MASK), fit_tensor(harmonised, MASK)
    assert axis_angle(before.v1, after.v1)[MASK].max() < 0.5
    assert after.md[4, 10, 10] == pytest.approx(before.md[4, 10, 10], rel=0.01)
    np.testing.assert_array_equal(harmonised.gradients.bvals, raw.gradients.bvals)
    np.testing.assert_array_equal(*(scan.data for scan in series(study, "sub-a20")))


def test_a_saved_model_gives_one_subject_the_same_series(study, tmp_path):
    root = shutil.copytree(study.parent, tmp_path / "copy") / "out"
    model = ["--harmonise", "rish", "--harmonisation-model", root / "group/rish_model.safetensors"]
    assert main([root.with_name("bids"), root, "group", *model, "--participant-label", "b60"]) == 0
    np.testing.assert_array_equal(*(series(each, "sub-b60")[1].data for each in (root, study)))
    assert [path.name for path in (root / "group/harmonised").iterdir()] == ["sub-b60"]


@pytest.mark.parametrize(
    ("voxel", "gradients", "reason"),
    [
        (4, ulf_gradients(9, 2000), "b-values are 700 in usual and 2000 in other"),
        (2, ulf_gradients(), "voxel sizes"),
        (4, ulf_gradients(30), "direction counts"),
        (4, ulf_gradients(3), "too few directions"),
    ],
)
def test_unlike_protocols_are_refused(voxel, gradients, reason):
    other = Protocol(Grid.centred((9, 9, 9), voxel), gradients)
    with pytest.raises(InputError, match=reason):
        common_protocol({"usual": Protocol(BALL, ulf_gradients()), "other": other}, Path("out"))
