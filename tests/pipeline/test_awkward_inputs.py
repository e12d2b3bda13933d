"""Tables, headers and datasets that users really bring, each with its right result."""

import os
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import low_field_head
from testbed.oblique_phantom import PLAIN, add_scan, assert_true_maps, beside, phantom, store
from ulfdmri.algorithms.dwi.files import SeriesFiles, read_layout, read_scan, read_series
from ulfdmri.algorithms.dwi.weighting import TableOptions
from ulfdmri.algorithms.errors import InputError, ScanWarning
from ulfdmri.algorithms.preprocess.outliers.blocks import Blocks
from ulfdmri.algorithms.preprocess.outliers.scales import separate_scales
from ulfdmri.algorithms.preprocess.outliers.screening import read_screened
from ulfdmri.pipeline.bids.dataset import find_series
from ulfdmri.pipeline.cli.app import main

SCAN = phantom()[0]
MAP = {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}


def with_table(image, bvals=None, lengths=1.0):
    if bvals is not None:
        np.savetxt(beside(image, ".bval"), [bvals])
    vectors = np.loadtxt(beside(image, ".bvec"))
    vectors[0, ~vectors.any(axis=0)] = 1
    np.savetxt(beside(image, ".bvec"), vectors * lengths)
    return image


def with_short_vectors(image_path):
    lengths, data = np.where(np.arange(13) % 2, 0.6, 1), SCAN.data
    weaker = data[..., :1] * (data / data[..., :1].clip(1e-9)) ** lengths**2
    return with_table(store(SCAN.with_data(weaker), image_path), lengths=lengths)


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    root = tmp_path_factory.mktemp("awkward")
    bids = root / "motion" / "run-2" / "study"
    three = SCAN.select([0, *range(1, 7), 0, *range(7, 13), 0])
    with_table(add_scan(bids, "sub-straddle", three), [45, *[1000] * 6, 55, *[1000] * 6, 65])
    with_short_vectors(add_scan(bids, "sub-short"))
    add_scan(bids, "sub-apart_run-1", SCAN.select([0]))
    add_scan(bids, "sub-apart_run-2", SCAN.select(slice(1, None)))
    beside(add_scan(bids, "sub-apart_acq-x", SCAN.select([0]), sidecar=MAP), ".bval").unlink()
    half_blank = SCAN.data.copy()
    half_blank[:, :, 11:, 4] = 0
    half_blank[:, :, 9, 7] *= 0.1
    add_scan(
        bids,
        "sub-ruined",
        SCAN.with_data(half_blank),
        sidecar={"MagneticFieldStrength": 3, "Manufacturer": None},
    )
    assert main([bids, root / "out", "participant", *PLAIN, "--scale-b-values"]) == 0
    return root / "out"


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("sub-straddle", "up to 65 s/mm² were taken as b0"),
        ("sub-short", "The signal supports"),
        ("sub-apart_run-2", "Joined the b0 volumes of sub-apart_run-1_dwi"),
        ("sub-apart_run-2", "Skipped sub-apart_acq-x_dwi"),
    ],
)
def test_the_maps_are_those_of_the_clean_scan(processed, name, told):
    assert_true_maps(processed, name)
    assert told in (processed / f"{name.split('_')[0]}.html").read_text()


def test_the_table_of_volumes_counts_as_the_input_does(processed):
    table = pd.read_csv(processed / "sub-ruined/dwi/sub-ruined_desc-volumes_stats.tsv", sep="\t")
    assert table.volume[table.left_out.notna()].tolist() == [4]
    assert table.loc[7, ["output_volume", "slices_replaced", "replaced"]].tolist() == [6, 1, 9]
    report = (processed / "sub-ruined.html").read_text()
    assert "volume 7 (slice 9)" in report and "None" not in report


def test_a_low_shell_beside_a_b0_stays_a_shell(tmp_path):
    image = with_table(store(SCAN, tmp_path / "x.nii"), [0, 60, 60, *[1000] * 10])
    assert list(read_scan(image).gradients.shells) == [60, 1000]
    with pytest.warns(ScanWarning, match="up to 70 s/mm² were taken as b0, as asked"):
        assert list(read_layout([SeriesFiles.beside(image)], TableOptions(70))[1].shells) == [1000]


def test_b_values_in_another_unit_are_refused(tmp_path, capsys):
    with_table(add_scan(tmp_path / "bids"), SCAN.gradients.bvals / 1000)
    assert main([tmp_path / "bids", tmp_path / "out", "participant"]) == 65
    assert "ms/µm²" in capsys.readouterr().err


def test_the_warning_says_whether_the_signal_follows_the_vectors_lengths(tmp_path):
    short = with_short_vectors(tmp_path / "short.nii")
    sloppy = with_table(
        store(SCAN, tmp_path / "sloppy.nii"), lengths=np.where(np.arange(13) % 2, 0.6, 1)
    )
    for image, scale, text in (
        (short, False, "unless you add"),
        (sloppy, True, "not support.*unless you drop"),
    ):
        with pytest.warns(ScanWarning) as caught:
            scan, _ = read_screened([SeriesFiles.beside(image)], TableOptions(None, scale), True)
        assert (
            len(scan.gradients) == 13
            and pd.Series([str(w.message) for w in caught]).str.contains(text).any()
        )


@pytest.mark.parametrize("factors", [(1e-3, 1e-3, 1e-3), (1, 1, 17), (1e3, 1e3, 1e3)])
def test_an_absurd_voxel_size_is_refused(tmp_path, factors):
    image = store(replace(SCAN, affine=SCAN.affine @ np.diag([*factors, 1])), tmp_path / "x.nii")
    with pytest.raises(InputError, match="its voxel size of"):
        read_scan(image)


def test_a_quaternion_rounded_over_unit_length(tmp_path, recwarn):
    affine = np.array([[0, 4.0, 0, 0], [4, 0, 0, 0], [0, 0, -4, 0], [0, 0, 0, 1]])
    path = store(replace(SCAN, affine=affine), tmp_path / "x.nii")
    header = nib.load(path).header
    header.set_qform(affine, 1)
    header["quatern_b"] = header["quatern_c"] = 0.70711
    header["vox_offset"] = 352
    path.write_bytes(header.binaryblock + path.read_bytes()[348:])
    np.testing.assert_allclose(read_scan(path).affine, affine)
    assert not [each for each in recwarn if each.category is ScanWarning]


def test_a_part_with_no_b0_borrows_it_and_the_lender_stays_a_scan(tmp_path):
    add_scan(tmp_path, "sub-01_acq-a", sidecar={"MultipartID": "x"})
    add_scan(tmp_path, "sub-01_acq-b", SCAN.select(slice(1, 8)), sidecar={"MultipartID": "x"})
    lender, borrower = (read_series(series.files()) for series in find_series(tmp_path))
    np.testing.assert_array_equal(borrower.data, SCAN.data[..., [*range(1, 8), 0]])
    assert len(lender.gradients) == 13


@pytest.mark.parametrize("sidecar", [MAP, {"SeriesDescription": "ADC mapping"}])
def test_a_map_among_single_volumes_is_left_out(tmp_path, sidecar):
    for run, volume in enumerate([0, 1]):
        add_scan(
            tmp_path,
            f"sub-01_run-{run}",
            SCAN.select([volume]),
            sidecar={"SeriesDescription": "DWI (b=0)"},
        )
    add_scan(tmp_path, "sub-01_run-2", SCAN.select([0]), sidecar=sidecar)
    (series,) = find_series(tmp_path)
    np.testing.assert_array_equal(series.read().data, SCAN.data[..., :2])


def test_an_ascii_locale_gets_plain_characters(tmp_path):
    with_table(add_scan(tmp_path / "bids", "sub-02"), SCAN.gradients.bvals / 1000)
    add_scan(tmp_path / "bids")
    command = [
        sys.executable,
        "-m",
        "ulfdmri",
        tmp_path / "bids",
        tmp_path / "out",
        "participant",
        "--dry-run",
    ]
    result = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert "24x26x22 voxels" in result.stdout and "ms/um^2" in result.stderr


def test_separate_scales_are_seen_in_the_ranges_or_in_the_noise_and_the_scalp():
    scan = low_field_head.scanned().scan

    def verdict(factors):
        scaled = scan.with_data(scan.data * factors)
        return separate_scales(scaled, Blocks.of(scaled))

    assert verdict(1) == (None, False)
    assert verdict(4095 / scan.data.max(axis=(0, 1, 2)))[1]
    assert "noise floor and the scalp" in verdict(np.where(scan.gradients.is_b0, 1, 1.3))[0]
    assert (
        "rises and falls"
        in verdict(np.exp(0.25 * np.cos(np.arange(12) * 2)) ** ~scan.gradients.is_b0)[0]
    )
