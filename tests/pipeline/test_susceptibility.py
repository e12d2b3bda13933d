"""Distortion correction and combined runs through the app, on a head whose field is known."""

import json
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from testbed.echo_planar_study import MM_PER_HERTZ, Session, field_error
from testbed.oblique_phantom import AXIS_ORDERS, PLAIN, add_scan, beside, output_map
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.pipeline.cli.app import main

MOVE = ([1.5, 0.3, -1.0], [1.0, -1.5, 2.0])


@cache
def session():
    return Session.of(synthetic_brain(3, voxel_size=4.0), shell_gradients(12, 1000))


def run(root, *flags):
    assert main([root / "bids", root / "out", "participant", *PLAIN, *flags]) == 0
    return root / "out"


def warnings_of(out, name="sub-01"):
    (path,) = out.rglob(f"{name}_desc-quality_stats.json")
    return json.loads(path.read_text())["warnings"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, head = tmp_path_factory.mktemp("fields"), session()
    bids, moved = root / "bids", session().moved(*MOVE)
    head.add_run(bids, "sub-epi", 1, -1, AXIS_ORDERS[29])
    moved.add_epi(bids, "sub-epi_dir-other", 1, 1, AXIS_ORDERS[10])
    head.add_run(bids, "sub-diff", 0, 1, AXIS_ORDERS[44])
    moved.add_field_map(bids, "sub-diff", "phasediff", AXIS_ORDERS[7])
    head.add_run(bids, "sub-phases", 2, -1)
    head.add_field_map(bids, "sub-phases", "phases")
    head.add_run(bids, "sub-hertz", 1, 1)
    head.add_field_map(bids, "sub-hertz", "fieldmap")
    return run(root)


@pytest.mark.parametrize("name", ["sub-epi", "sub-diff", "sub-phases", "sub-hertz"])
def test_the_field_is_recovered(study, name):
    assert np.median(MM_PER_HERTZ * np.abs(session().hertz[session().mask])) > 0.8
    assert np.median(field_error(session(), study, name)) < 0.3
    assert warnings_of(study, name) == []


def test_the_series_returns_to_the_true_head(study):
    truth, mask = session().scan.mean_weighted, session().mask
    after = read_scan(study / "sub-hertz/dwi/sub-hertz_desc-preproc_dwi.nii.gz").mean_weighted
    before = session().acquired(1, 1).mean_weighted
    errors = [np.abs(image - truth)[mask].mean() for image in (before, after)]
    assert errors[1] < 0.6 * errors[0]
    assert "paired with sub-hertz_fieldmap.nii.gz" in (study / "sub-hertz.html").read_text()


def test_opposite_runs_with_only_an_axis_are_combined_by_their_compression(tmp_path):
    head = session()
    for label, sign in (("up", 1), ("down", -1)):
        image = head.add_run(tmp_path / "bids", f"sub-01_dir-{label}", 1, sign, seed=sign + 1)
        beside(image, ".json").write_text('{"MagneticFieldStrength": 3, "PhaseEncodingAxis": "j"}')
    out = run(tmp_path, "--combine-runs")
    joined = read_scan(out / "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz")
    assert len(joined.gradients) == 26 and not list(out.rglob("*_fieldmap.nii.gz"))
    name = "sub-01_model-susceptibility_param-displacement_dwimap.nii.gz"
    shift = nib.load(out / "sub-01/dwi" / name).get_fdata()
    assert np.median(np.abs(shift + MM_PER_HERTZ * head.hertz)[head.mask]) < 0.3
    stretch = np.gradient(head.hertz * head.readout_time(1), axis=1)
    squeezed = head.mask & (np.abs(stretch) > 0.25)
    errors = [
        np.abs(image - head.scan.mean_weighted)[squeezed].mean()
        for image in (joined.mean_weighted, head.acquired(1, 1).mean_weighted)
    ]
    assert squeezed.sum() > 50 and errors[0] < 0.3 * errors[1]
    quality = json.loads((out / "sub-01/dwi/sub-01_desc-quality_stats.json").read_text())
    reaches = {run: own["distortion_mm"] for run, own in quality["runs"].items()}
    true = np.percentile(np.abs(MM_PER_HERTZ * head.hertz)[head.mask], 95)
    assert reaches == pytest.approx({"sub-01_dir-down": true, "sub-01_dir-up": true}, rel=0.25)
    assert quality["distortion_mm"] == max(reaches.values())


def test_runs_are_matched_whatever_their_brightness_order_and_view(tmp_path):
    head, bids = session(), tmp_path / "bids"
    first = head.acquired(1, 0, seed=1)
    second = head.moved(*MOVE).acquired(1, 0, seed=2).select([*range(12, -1, -1), 0])
    box = (slice(0, None), slice(0, None), slice(10, second.grid.shape[2]))
    affine = second.affine.copy()
    affine[:3, 3] = second.grid.to_world(np.array([0, 0, 10]))
    add_scan(
        bids,
        "sub-01_run-1",
        replace(second, data=3 * second.data[box], affine=affine),
        AXIS_ORDERS[21],
    )
    add_scan(bids, "sub-01_run-2", first)
    out = run(tmp_path, "--combine-runs")
    true, alone = fit_tensor(head.scan, head.mask), fit_tensor(first, head.mask)
    v1, md = (output_map(out, "sub-01", name) for name in ("v1", "md"))
    white = (true.fa > 0.35) & (md > 0)
    assert (
        axis_angle(v1, true.v1)[white].mean() < 0.9 * axis_angle(alone.v1, true.v1)[white].mean()
    )
    for part in (slice(0, 9), slice(12, None)):
        ratio = (md / true.md.clip(1e-9))[:, :, part][white[:, :, part]]
        assert np.median(ratio) == pytest.approx(1, abs=0.04)
    table = pd.read_csv(out / "sub-01/dwi/sub-01_desc-volumes_stats.tsv", sep="\t")
    assert table.groupby("run").volume.max().to_dict() == {"sub-01_run-1": 13, "sub-01_run-2": 12}
    assert main([bids, out, "group"]) == 0
    assert pd.read_csv(out / "group/left_out.tsv", sep="\t").empty


@pytest.mark.parametrize(("labelled", "said"), [(True, "different phase"), (False, "look like")])
def test_opposite_runs_are_not_combined_uncorrected_in_silence(tmp_path, capsys, labelled, said):
    for number, sign in enumerate((1, -1), start=1):
        image = session().add_run(tmp_path / "bids", f"sub-01_run-{number}", 1, sign, seed=number)
        if not labelled:
            beside(image, ".json").write_text('{"MagneticFieldStrength": 3}')
    run(tmp_path, "--combine-runs", "--susceptibility", "none")
    assert " ".join(capsys.readouterr().err.split()).count(said) == 1


def test_a_field_map_of_the_wrong_polarity_is_not_applied(tmp_path):
    head = session()
    head.add_run(tmp_path / "bids", "sub-01", PhaseEncodingDirection="j-")
    head.add_field_map(tmp_path / "bids", "sub-01")
    out = run(tmp_path)
    quality = json.loads((out / "sub-01/dwi/sub-01_desc-quality_stats.json").read_text())
    assert quality["verdict"] == "check" and "PhaseEncodingDirection" in quality["reasons"][0]
    found = read_scan(out / "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz").mean_b0
    np.testing.assert_allclose(found, head.acquired(1, 1).mean_b0, rtol=0.002)
