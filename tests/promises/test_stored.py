"""What users stored with a release opens whole, and gives the numbers that it gave then."""

import html
import json
import tarfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from promises import readings, surface
from promises.bids_drafts import assert_follows_bids_drafts
from ulfdmri import load_results
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.tracts.definitions import load_definitions

ARCHIVES = sorted(Path(__file__).with_name("stored").glob("*.tar.xz"))
#: As a share of the largest number of a list. It leaves room for float32 sums in any order.
TOLERANCE = 1e-4
#: The last training step draws its example from today's simulator.
LOOSER = {"weights": 2e-3}


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name)
def archive(request):
    return request.param


@pytest.fixture(scope="module")
def stored(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def numbers(archive):
    return json.loads(archive.with_suffix("").with_suffix(".json").read_text())


@pytest.fixture(scope="module")
def outputs(archive):
    """Tables that are made from a release's scans have that release's columns."""
    earlier = archive.with_suffix("").with_suffix(".toml")
    return tomllib.loads(earlier.read_text()) if earlier.exists() else surface.released()


@pytest.fixture(scope="module")
def later_session(stored, tmp_path_factory):
    return readings.later_session(stored, tmp_path_factory.mktemp("later"))


def assert_same(found, expected):
    assert any(np.isfinite(values).any() for name, values in expected.items() if name != "shape")
    for name, values in expected.items():
        limit = LOOSER.get(name, TOLERANCE) * np.abs(np.nan_to_num(values)).max()
        np.testing.assert_allclose(found[name], values, rtol=0, atol=limit, err_msg=name)


def test_there_is_a_release_to_hold_to():
    assert ARCHIVES


@pytest.mark.parametrize("reading", readings.READINGS)
def test_a_stored_file_gives_the_same_numbers(stored, numbers, reading, tmp_path):
    if reading.__name__ not in numbers:
        pytest.skip("The format is newer than this release")
    assert_same(reading(stored, tmp_path), numbers[reading.__name__])


def test_an_atlas_has_the_same_maps(stored, numbers):
    """Its maps are compared, and not a correction by them, since that method may improve."""
    assert_same(
        readings.atlas_maps(load_atlas(stored / "atlas.safetensors")), numbers["atlas_maps"]
    )


def test_bundle_definitions_give_the_same_bundles(stored):
    rows = (stored / f"derivatives/{readings.SCAN}_desc-tracts_stats.tsv").read_text().splitlines()
    bundles = load_definitions(stored / "bundles.toml")
    found = [[bundle.name, bundle.hemisphere or "n/a"] for bundle in bundles]
    assert found == [row.split("\t")[:2] for row in rows[1:]]


def test_derivatives_serve_as_a_reference(later_session, numbers, outputs):
    """Today's mask and alignment take part, so the metrics that hang on them are left out."""
    found, expected = readings.reference_metrics(later_session), numbers["reference_metrics"]
    for name in ("md_mae", "md_ssim", "fa_lncc", "fa_ssim", "fod_acc"):
        assert found[name] == pytest.approx(expected[name], rel=0.1), name
    features = "participant", "reference", "regions"
    assert list(surface.broken_outputs(outputs, later_session, features)) == []
    assert_follows_bids_drafts(later_session / "sub-01/ses-b")


def test_a_new_report_still_tells_all_of_a_stored_record(stored, later_session):
    record = json.loads((stored / "derivatives/sub-01/log/sub-01_ses-a_account.json").read_text())
    page = html.unescape((later_session / "sub-01.html").read_text(encoding="utf-8"))
    texts = [record["protocol"], *record["warnings"], *record["methods"], *record["references"]]
    texts += [figure["caption"] for figure in record["figures"]]
    texts += [table["title"] for table in record["tables"]]
    texts += [choice["reason"] for choice in record["choices"]]
    assert [text for text in texts if text not in page] == []


def test_the_group_level_keeps_its_names_and_columns(outputs, stored, tmp_path):
    out = readings.group_study(stored, tmp_path)
    assert list(surface.broken_outputs(outputs, out, ["group"])) == []


def test_a_release_s_outputs_load_for_a_notebook(stored):
    results, base = load_results(stored / "derivatives"), stored / f"derivatives/{readings.SCAN}"
    own = results.tracts[results.tracts.scan == base.name]
    np.testing.assert_array_equal(
        own.fa, pd.read_csv(f"{base}_desc-tracts_stats.tsv", sep="\t").fa
    )
    assert base.name in set(results.quality.scan)
    mask = results.image(base.name, "mask", acquired=True)
    assert mask.get_filename() == f"{base}_desc-brain_mask.nii.gz"
