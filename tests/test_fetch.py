"""The command that fetches the public data, run on local repositories."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from testbed.dicom_export import DIFFUSION, GRADIENT_ECHO, write_series
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients

ROOT = Path(__file__).parents[1]
LIST = (ROOT / "benchmarks/public_data.toml").read_text()
DATA = np.random.default_rng(0).integers(100, 900, (8, 6, 3, 4))
TABLE = Gradients([0, 900, 900, 900], [[0, 0, 0], [0.6, 0.8, 0], [0, 0.6, -0.8], [0.8, 0, 0.6]])
SCAN = "scans/sub-a/dwi/sub-a_dwi.nii.gz"
SOURCES = """
[[source]]
repository = "lab/scans"
commit = "PINNED"
[source.make]
"scans/sub-a/dwi/sub-a_dwi.nii.gz" = { paths = ["In/*"], series = "7", shape = [8, 6, 3, 4] }
"scans/sub-b/fmap/magnitude1.nii.gz" = { paths = ["In/*"], series = "2_e1", shape = [8, 6, 3] }
"other/export" = { paths = ["In/2-[12].dcm", "In/2-3.*"], count = 3 }
"other/regions.tsv" = { paths = ["a *.txt"], labels = 2 }
"wrong/volumes_dwi.nii.gz" = { paths = ["In/*"], series = "7", shape = [8, 6, 3, 5] }
"wrong/series.nii.gz" = { paths = ["In/*"], series = "8", shape = [8, 6, 3, 4] }
"wrong/gradients_dwi.nii.gz" = { paths = ["In/*"], series = "2_e2", shape = [8, 6, 3] }
"wrong/export" = { paths = ["In/2-*"], count = 7 }
"wrong/regions.tsv" = { paths = ["a *.txt"], labels = 3 }
"wrong/image.nii.gz" = { paths = ["a *.txt"], shape = [1, 1, 1] }
"wrong/absent.json" = { paths = ["absent.json"] }
[[source]]
repository = "lab/absent"
commit = "PINNED"
make = { "wrong/repository.json" = { paths = ["a.json"] } }
[text]
"scans/dataset_description.json" = '{"Name": "Heads"}'
[unavailable]
"atlas/peaks.nii.gz" = "its source is lab/atlas"
"""


def commit(folder):
    """Commit all that is in a folder, and give the commit's hash."""
    git = ["git", "-C", folder, "-c", "user.name=A", "-c", "user.email=a@example.org"]
    for words in ("init", "config uploadpack.allowFilter true", "add .", "commit -m Add"):
        subprocess.run([*git, *words.split()], check=True, capture_output=True)
    return subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()


def fetch(base, *words):
    """Run the command on the repositories and the list in ``base``. Git may use no network."""
    flags = ["--source", base, "--list", base / "list.toml"]
    return subprocess.run(
        [sys.executable, "-m", "benchmarks.fetch", *words, *flags],
        cwd=ROOT,
        env=os.environ | {"GIT_ALLOW_PROTOCOL": "file", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """A repository with two series in one folder, which a commit after the pinned one damages."""
    base = tmp_path_factory.mktemp("sources")
    repository = base / "lab/scans"
    for path in write_series(repository / "In", 7, "DTI", DATA, TABLE, **DIFFUSION).flat:
        path.with_suffix(".dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    write_series(repository / "In", 2, "Field", DATA[..., 2:], echoes=(5, 7), **GRADIENT_ECHO)
    (repository / "a [1].txt").write_text("Left\n1 9 9 9 255\nRight\n2 0 0 0 255\n")
    (base / "list.toml").write_text(SOURCES.replace("PINNED", commit(repository)))
    (repository / "In/7-1.dcm.gz").unlink()
    commit(repository)
    return base


@pytest.fixture(scope="module")
def fetched(base, tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    return folder, fetch(base, folder)


def test_the_pinned_series_has_its_true_voxels_and_gradients(fetched):
    scan = read_scan(fetched[0] / SCAN)
    # The files' rows run to the back, and those of dcm2niix to the front.
    np.testing.assert_array_equal(scan.data[:, ::-1], DATA)
    np.testing.assert_allclose(scan.affine @ [0, 5, 0, 1], [48, 52, -44, 1])
    np.testing.assert_array_equal(scan.gradients.bvals, TABLE.bvals)
    np.testing.assert_allclose(scan.gradients.directions, TABLE.directions, atol=1e-5)


def test_an_echo_an_export_and_a_table_are_made(base, fetched):
    folder, stem = fetched[0], fetched[0] / "scans/sub-b/fmap/magnitude1"
    np.testing.assert_array_equal(nib.load(f"{stem}.nii.gz").dataobj[:, ::-1], DATA[..., 2])
    assert json.loads(stem.with_suffix(".json").read_text())["EchoTime"] == 0.005
    assert files_in(folder / "other/export") == {"2-1.dcm", "2-2.dcm", "2-3.dcm"}
    original = base / "lab/scans/In/2-3.dcm"
    assert (folder / "other/export/2-3.dcm").read_bytes() == original.read_bytes()
    assert (folder / "other/regions.tsv").read_text() == "index\tname\n1\tLeft\n2\tRight\n"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("volumes_dwi.nii.gz", "is (8, 6, 3, 4), and should be (8, 6, 3, 5)"),
        ("series.nii.gz", "2_e1, 2_e2, 7, and not 8"),
        ("gradients_dwi.nii.gz", "no .bval file"),
        ("export", "6 files match"),
        ("regions.tsv", "regions 1 to 3"),
        ("image.nii.gz", "not a NIfTI image"),
        ("absent.json", "0 files match"),
        ("repository.json", "git ended with status 128"),
    ],
)
def test_what_is_not_as_listed_is_an_error_and_leaves_no_file(fetched, name, cause):
    folder, done = fetched
    assert done.returncode == 1 and files_in(folder / "wrong") == set()
    assert cause in re.search(f"Failed to make wrong/{name}: (.*)", done.stderr)[1]


def test_a_second_run_makes_only_what_is_missing_and_asked_for(base, fetched, tmp_path):
    shutil.copytree(fetched[0], tmp_path, dirs_exist_ok=True)
    for name in ("other/export/2-2.dcm", "other/regions.tsv", "scans/dataset_description.json"):
        (tmp_path / name).unlink()
    (tmp_path / SCAN).write_text("kept")
    done = fetch(base, tmp_path, "scans/sub-a/", "other/export")
    assert done.returncode == 0 and (tmp_path / SCAN).read_text() == "kept"
    assert files_in(tmp_path) == files_in(fetched[0]) - {"other/regions.tsv"}


def test_a_folder_that_is_unknown_or_cannot_be_made_is_named(base, tmp_path):
    unknown, atlas = fetch(base, tmp_path, "scan"), fetch(base, tmp_path, "atlas")
    assert unknown.returncode == 2 and "Choose from atlas, other, scans" in unknown.stderr
    assert atlas.returncode == 1 and files_in(tmp_path) == set()
    assert atlas.stderr == "Cannot make atlas/peaks.nii.gz: its source is lab/atlas\n"


def test_the_list_describes_the_data_of_the_benchmarks(reference_data):
    listed = tomllib.loads(LIST)
    items = {name: item for source in listed["source"] for name, item in source["make"].items()}
    assert all(re.fullmatch("[0-9a-f]{40}", source["commit"]) for source in listed["source"])
    assert all((reference_data / name).exists() for name in [*items, *listed["text"]])
    for name, item in items.items():
        if name.endswith(".nii.gz"):
            assert list(nib.load(reference_data / name).shape) == item["shape"], name
    for folder in ("scans", "epi", "stroke", "liquids", "ulf64", "parcellations"):
        images = (reference_data / folder).rglob("*.nii.gz")
        assert {str(path.relative_to(reference_data)) for path in images} <= set(items)


def test_real_dicom_becomes_the_scan_of_the_benchmarks(reference_data, tmp_path):
    repository = tmp_path / "neurolabusc/dcm_qa_uih"
    series = repository / "In/DTI_134434/dti_tra_dir16_AP_SaveBySlc__140028"
    series.mkdir(parents=True)
    for path in (reference_data / "dicom/uih_pair/1").iterdir():
        shutil.copyfile(path, series / path.name)
    (tmp_path / "list.toml").write_text(re.sub("[0-9a-f]{40}", commit(repository), LIST))
    name = "epi/sub-uih/dwi/sub-uih_dir-AP_dwi.nii.gz"
    assert fetch(tmp_path, tmp_path / "data", name).returncode == 0
    ours, true = read_scan(tmp_path / "data" / name), read_scan(reference_data / name)
    np.testing.assert_array_equal(ours.data, true.data)
    np.testing.assert_allclose(ours.affine, true.affine, atol=1e-4)
    np.testing.assert_allclose(ours.gradients.bvals, true.gradients.bvals, atol=0.01)
    np.testing.assert_allclose(ours.gradients.directions, true.gradients.directions, atol=1e-5)
