"""The default 64 mT path: simulate, run both levels, and compare with the truth."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from promises.bids_drafts import assert_follows_bids_drafts
from promises.surface import assert_keeps_released_outputs
from testbed.readers import READERS, open_everything
from ulfdmri import run_app, run_tool
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import resample, sample
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.tracts.files import read_tractogram


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    assert run_tool(["simulate", root / "bids", "--nprocs", 1]) == 0
    for level in ("participant", "group"):
        assert run_app([root / "bids", root / "out", level, "--nprocs", 1]) == 0
    return root


def found(study, name):
    return study / f"out/sub-01/dwi/sub-01_{name}"


def truth(study, name):
    return read_image(study / f"bids/derivatives/truth/sub-01/dwi/sub-01_{name}.nii.gz")


def true_map(study, name):
    return truth(study, f"model-tensor_param-{name}_dwimap")


def quality(study):
    return json.loads(found(study, "desc-quality_stats.json").read_text())


def test_nothing_is_warned_of(study):
    assert quality(study)["warnings"] == []


def test_the_tracts_that_are_not_found_are_named_and_marked(study):
    table = pd.read_csv(found(study, "desc-tracts_stats.tsv"), sep="\t")
    missing = table.tract[table.streamlines.isna()]
    notes = json.loads((study / "out/sub-01/log/sub-01_account.json").read_text())["notes"]
    said = "".join(note for note in notes if "could not be tracked" in note)
    assert (study / "out/sub-01.html").read_text().count(" †</td>") == len(missing)
    assert {name for name in table.tract if name in said} == set(missing)


def test_the_snr_is_the_simulated_one(study):
    assert quality(study)["snr_b0"] == pytest.approx(12, rel=0.15)


def test_the_mask(study):
    mask, grid = read_image(found(study, "desc-brain_mask.nii.gz"))
    true = resample(*truth(study, "desc-brain_mask"), grid) > 0.5
    assert 2 * np.sum(true & (mask > 0)) / (true.sum() + np.sum(mask > 0)) > 0.95


def test_the_fine_maps(study):
    (fa, grid), md, v1 = true_map(study, "fa"), true_map(study, "md")[0], true_map(study, "v1")[0]
    tissue = ndimage.binary_erosion(md > 0, iterations=2) & (md < 1.2e-3)
    white = tissue & (fa > 0.35)

    def ours(name, order=1):
        image = found(study, f"model-tensor_param-{name}_res-sr_dwimap.nii.gz")
        return resample(*read_image(image), grid, order)

    assert axis_angle(ours("v1", 0), v1)[white].mean() < 20
    assert np.corrcoef(ours("fa")[tissue], fa[tissue])[0, 1] > 0.72
    assert ours("md")[white].mean() == pytest.approx(md[white].mean(), rel=0.06)


def test_the_bundles_follow_true_fibres_and_the_group_table_has_their_true_values(study):
    table = pd.read_csv(study / "out/group/tracts.tsv", sep="\t").dropna(subset="streamlines")
    assert len(table) >= 22
    true = {name: [] for name in ("fa", "md", "angle")}
    for row in table.itertuples():
        side = f"hemi-{row.hemisphere}_" if row.hemisphere in ("L", "R") else ""
        name = f"{side}tract-{row.tract}_track-probabilistic_tractogram.trx"
        lines = read_tractogram(found(study, name))
        points = np.concatenate([line[1:] for line in lines])
        steps = np.concatenate([np.diff(line, axis=0) for line in lines])
        for measure in ("fa", "md"):
            true[measure].append(sample(*true_map(study, measure), points).mean())
        angles = axis_angle(sample(*true_map(study, "v1"), points, 0), steps)
        true["angle"].append(np.median(angles))
    # A random direction is 60° off.
    assert np.median(true["angle"]) < 30
    assert np.corrcoef(table.fa, true["fa"])[0, 1] > 0.7
    assert np.median(np.abs(table.fa / true["fa"] - 1)) < 0.15
    assert np.median(np.abs(table.md / true["md"] - 1)) < 0.1


def test_every_tract_has_a_value_and_an_error_bar(study):
    table = pd.read_csv(study / "out/group/tracts.tsv", sep="\t")
    assert table.measured_in.str.startswith("map-").all()
    assert (table.fa_se / table.fa).between(0.01, 0.15).all()
    assert (table.md_se / table.md).between(0.004, 0.06).all()
    profiles = pd.read_csv(found(study, "desc-tractprofiles_stats.tsv"), sep="\t")
    assert profiles.fa.notna().all()


def test_the_outputs_have_their_released_names_and_follow_bids(study):
    assert_follows_bids_drafts(study / "out")
    assert_keeps_released_outputs(
        study / "out", "tensor", "csd", "bias", "fine", "registration", "tracts", "regions"
    )


def test_every_file_opens_in_the_libraries_that_users_have(study):
    assert set(open_everything(study / "out")) == set(READERS) - {".tck", ".trk"}


def test_the_region_table_has_the_acquired_grid_s_values_too(study):
    for path in (found(study, "desc-regions_stats.tsv"), study / "out/group/regions.tsv"):
        regions = pd.read_csv(path, sep="\t")
        assert list(regions)[-7:] == [
            "adc",
            *(f"{m}_acquired" for m in ("fa", "md", "ad", "rd", "adc")),
            "measured_in",
        ]
    tracts = pd.read_csv(found(study, "desc-tracts_stats.tsv"), sep="\t")
    np.testing.assert_allclose(regions.fa_acquired[4:-2], tracts.fa_acquired, rtol=1e-5)
    assert (regions.fa != regions.fa_acquired)[:-2].all()
    assert regions.region[-2:].tolist() == ["Ventricles"] * 2
