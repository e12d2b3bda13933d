"""The app from a dataset to its outputs, on a phantom whose truth is known."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from promises.bids_drafts import assert_follows_bids_drafts
from promises.surface import assert_keeps_released_outputs
from testbed.oblique_phantom import (
    AXIS_ORDERS,
    FIBRE,
    MD,
    PLAIN,
    add_scan,
    assert_true_maps,
    beside,
    output_map,
    phantom,
)
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.pipeline.cli.app import main


def digests(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: hashlib.md5(path.read_bytes()).hexdigest() for path in files}


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A study with one scan of each awkward kind."""
    root = tmp_path_factory.mktemp("mixed")
    bids, (scan, _) = root / "bids", phantom()
    sidecar = {"MagneticFieldStrength": 3, "Manufacturer": "<b>=1+1</b>"}
    add_scan(bids, "sub-01_ses-a", phantom(tilted=True)[0], AXIS_ORDERS[29], sidecar)
    beside(add_scan(bids, "sub-01_ses-b", phantom(3)[0]), ".json").unlink()
    beside(add_scan(bids, "sub-01_ses-c"), ".bval").write_text("0 1000")
    speck = np.zeros_like(scan.data)
    speck[10, 10, 10] = scan.data[10, 10, 10]
    add_scan(bids, "sub-02", scan.with_data(speck))
    before = digests(bids)
    status = main([bids, root / "out", "participant", *PLAIN])
    assert digests(bids) == before
    return status, root / "out"


def test_a_failure_leaves_the_others_to_finish(mixed, own_workers):
    status, out = mixed
    assert status == 1
    assert_true_maps(out, "sub-01_ses-a")
    assert not list((out / "sub-02").rglob("*.nii.gz"))
    assert "No brain was found" in (out / "sub-02.html").read_text()


def test_the_acquired_grid_is_the_inputs(mixed):
    name = "sub-01/ses-a/dwi/sub-01_ses-a_{}dwi.nii.gz"
    given, written = (
        nib.load(mixed[1].parent / "bids" / name.format("")),
        nib.load(mixed[1] / name.format("desc-preproc_")),
    )
    np.testing.assert_allclose(written.affine, given.affine, atol=1e-4)
    np.testing.assert_allclose(written.get_fdata(), given.get_fdata(), rtol=2**-10)


def test_three_directions_give_an_adc(mixed):
    adc = output_map(mixed[1], "sub-01_ses-b", "adc", model="adc")
    assert np.median(adc[adc > 0]) == pytest.approx(MD, rel=0.02)


def test_the_report_tells_all_and_escapes_text(mixed):
    page = (mixed[1] / "sub-01.html").read_text()
    warnings = page[: page.index("<section")]
    assert "need 6" in page and "need 6" not in warnings
    assert "field strength was assumed" in warnings
    assert "13 volumes, 2 b-values" in warnings
    assert "&lt;b&gt;=1+1" in page and "<b>" not in page
    assert 'src="http' not in page and "<script src" not in page and 'src="data:image' in page


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    """Every stage with its default method, but for the quicker interpolation."""
    root = tmp_path_factory.mktemp("tracked")
    add_scan(root / "bids", scan=phantom(20, tilted=True, noise=10)[0], order=AXIS_ORDERS[13])
    flags = (
        "--super-resolution cubic --output-resolution 3 --streamlines 200 --tractogram-format tck"
    )
    assert main([root / "bids", root / "out", "participant", "--nprocs", 1, *flags.split()]) == 0
    return root / "out"


@pytest.mark.parametrize("grid", ["", "_res-sr"])
def test_tensors_and_peaks_point_along_the_fibre(tracked, grid):
    v1 = output_map(tracked, "sub-01", f"v1{grid}")
    peak = output_map(tracked, "sub-01", f"peaks{grid}", model="*")[..., :3]
    for direction in (v1, peak):
        assert np.median(axis_angle(direction[direction.any(axis=-1)], FIBRE)) < 3


def test_streamlines_follow_the_fibre(tracked):
    (path,) = tracked.rglob("*tract-wholebrain*.tck")
    chords = np.array([line[-1] - line[0] for line in nib.streamlines.load(path).streamlines])
    assert len(chords) == 200 and np.median(axis_angle(chords, FIBRE)) < 8


def test_a_phantom_has_no_named_bundles(tracked):
    rows = (tracked / "sub-01/dwi/sub-01_desc-tracts_stats.tsv").read_text().splitlines()
    column = rows[0].split("\t").index("fa")
    assert len(rows) > 22 and {row.split("\t")[column] for row in rows[1:]} == {"n/a"}


def test_quality_figures(tracked):
    quality = json.loads((tracked / "sub-01/dwi/sub-01_desc-quality_stats.json").read_text())
    assert quality["snr_b0"] == pytest.approx(100, rel=0.2)
    assert len(quality["motion_per_volume_mm"]) == 21 and quality["motion_max_mm"] < 1


def test_the_outputs_are_valid_bids(tracked):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    result = subprocess.run(
        [validator, tracked, "--ignoreWarnings"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout
    for image in tracked.rglob("*.nii.gz"):
        assert "SkullStripped" in json.loads(beside(image, ".json").read_text())


def test_the_outputs_have_their_released_names_and_follow_bids(tracked):
    assert_follows_bids_drafts(tracked)
    assert_keeps_released_outputs(tracked, "tensor", "csd", "bias", "fine")


def test_adc_maps_have_their_released_names_and_follow_bids(mixed):
    assert_follows_bids_drafts(mixed[1])
    assert_keeps_released_outputs(mixed[1], "tensor", "adc")
