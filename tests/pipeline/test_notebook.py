"""The Python API against the app, on a simulated 64 mT scan with a T2w beside it."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from scipy import signal

import ulfdmri
from promises.bids_drafts import assert_follows_bids_drafts
from testbed.anatomy import moved, random_move, scan_and_t2w
from testbed.oblique_phantom import MD, PLAIN, add_scan, beside, phantom, store
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.numerics.threads import limit_threads

ROOT = Path(__file__).parents[2]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S)
OUT = "study/derivatives/ulfdmri"
#: The defaults, but for the two slowest steps.
QUICK = {"super_resolution": "none", "streamlines": 2000}


def threads():
    """One for the API and for the app alike. Sums in another order change last digits."""
    limit_threads(1)
    return "--nprocs", 1


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Its folder, and the true move from the scan to its T2w."""
    root, (scan, mask, t2w) = tmp_path_factory.mktemp("notebook"), scan_and_t2w(1, 2.5)
    move = random_move(np.random.default_rng(0), scan.grid.points()[mask].mean(axis=0))
    image = add_scan(root / "study", scan=scan, sidecar={"MagneticFieldStrength": 0.064})
    for path in image.parent.iterdir():
        shutil.copy(path, root)
    (root / "study/sub-01/anat").mkdir()
    write_image(
        root / "study/sub-01/anat/sub-01_T2w.nii.gz", t2w.image, moved(t2w, move).grid.affine
    )
    flags = ["--super-resolution", "none", "--streamlines", 2000, *threads()]
    grid = Grid.centred((30, 30, 20), 4.0)
    write_image(root / "halves.nii.gz", 1.0 + (grid.points()[..., 0] > 0), grid.affine)
    (root / "halves.tsv").write_text("index\tname\n1\tLeft\n2\tRight\n")
    flags += ["--parcellation", root / "halves.nii.gz", "--no-connectomes"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(root / "empty"))
        spaces = "--output-spaces", "T2w", "MNI152NLin2009aSym:res-2"
        assert ulfdmri.run_app([root / "study", root / OUT, "participant", *flags, *spaces]) == 0
    return root, move


@pytest.mark.filterwarnings("ignore::ulfdmri.ScanWarning")
def test_the_manual_s_examples_give_the_app_s_numbers(study, monkeypatch):
    monkeypatch.chdir(study[0])
    names = {"QUICK": QUICK}
    for example in EXAMPLES:
        exec(example.replace("measure(scan)", "measure(scan, **QUICK)"), names)
    tables, results = names["tables"], names["results"]
    assert results.tracts.fa.count() > 20 and (study[0] / "tracts.png").stat().st_size > 5000
    for name in ("tracts", "regions", "profiles"):
        ours, theirs = (
            getattr(each, name).filter(regex="^(fa|md|adc)") for each in (tables, results)
        )
        # The app's last regions are the two parcels.
        pd.testing.assert_frame_equal(ours, theirs[: -2 if name == "regions" else None], rtol=1e-6)
    np.testing.assert_allclose(nib.load("fa.nii.gz").get_fdata(), names["fa"], atol=0.01)
    objects = [names[name] for name in ("scan", "tables", "results")]
    objects += [objects[0].gradients, ulfdmri.fit_tensor(objects[0], names["mask"])]
    assert max(map(len, map(repr, objects))) < 120


def test_the_maps_and_the_transform_lie_on_the_t2w(study):
    root, move = study
    results, folder = ulfdmri.load_results(root / OUT), root / OUT / "sub-01/dwi"
    own, there = (results.image("sub-01", "md", space=space) for space in (None, "T2w"))
    t2w = nib.load(root / "study/sub-01/anat/sub-01_T2w.nii.gz")
    assert there.shape == t2w.shape and np.allclose(there.affine, t2w.affine, atol=1e-3)
    inside, grid = there.get_fdata() > 0, Grid(own.shape, own.affine)
    points = transform_points(np.linalg.inv(move), Grid(t2w.shape, t2w.affine).points()[inside])
    assert (
        np.corrcoef(sample(own.get_fdata(), grid, points), there.get_fdata()[inside])[0, 1] > 0.9
    )
    itk = sitk.ReadTransform(folder / "sub-01_from-T2w_to-scan_mode-image_xfm.txt")
    some, to_lps = points[::500], np.array([-1, -1, 1])
    found = to_lps * [itk.TransformPoint(point) for point in to_lps * some]
    assert np.linalg.norm(found - transform_points(move, some), axis=1).mean() < 1
    assert "In T2w space" in (root / OUT / "sub-01.html").read_text()
    assert_follows_bids_drafts(root / OUT / "sub-01")


def test_a_parcellation_may_go_without_connectomes(study):
    folder = study[0] / OUT / "sub-01/dwi"
    table = pd.read_csv(folder / "sub-01_seg-halves_desc-regions_stats.tsv", sep="\t")
    assert table.md.between(6e-4, 12e-4).tolist() == [True, True]
    assert not list(folder.glob("*relmat*"))


def test_the_shipped_template_needs_no_download(study):
    found = ulfdmri.load_results(study[0] / OUT).image(
        "sub-01", "mask", space="MNI152NLin2009aSym"
    )
    template = nib.load(ROOT / "algorithms/mni152/T1w.nii.gz")
    points = Grid(found.shape, found.affine).points()
    brain = sample(template.get_fdata(), Grid(template.shape, template.affine), points) > 0
    ours = found.get_fdata() > 0
    assert found.header.get_zooms() == (2, 2, 2)
    assert 2 * np.sum(ours & brain) / (ours.sum() + brain.sum()) > 0.9


@pytest.mark.filterwarnings("ignore::ulfdmri.ScanWarning")
def test_debias_and_fit_fod_agree_with_the_app_on_a_zero_filled_scan(study, tmp_path):
    scan = ulfdmri.read_scan(study[0] / "sub-01_dwi.nii.gz")
    grid = scan.grid.with_shape(np.multiply(scan.grid.shape, [1.5, 1.5, 1]).astype(int))
    data = scan.data
    for axis in (0, 1):
        data = signal.resample(data, grid.shape[axis], axis=axis)
    filled = ulfdmri.Scan(np.abs(data), grid.affine, scan.gradients)
    image = add_scan(tmp_path / "bids", scan=filled, sidecar={"MagneticFieldStrength": 0.064})
    flags = *PLAIN[:6], "--outliers", "none", "--fod-model", "csd", "--stop-after", "fod"
    flags += threads()
    assert ulfdmri.run_app([tmp_path / "bids", tmp_path / "out", "participant", *flags]) == 0
    results = ulfdmri.load_results(tmp_path / "out")
    mask, series, wm = (
        results.image("sub-01", name).get_fdata() for name in ("mask", "dwi", "wm")
    )
    corrected = ulfdmri.debias(ulfdmri.read_scan(image), mask)
    assert corrected.zero_filled
    np.testing.assert_allclose(corrected.data[mask > 0], series[mask > 0], rtol=5e-3)
    assert np.abs(ulfdmri.fit_fod(corrected, mask).wm - wm).mean() < 0.01 * np.abs(wm).mean()


def test_the_names_show_and_tables_may_lie_elsewhere(tmp_path):
    assert set(ulfdmri.__all__) <= set(dir(ulfdmri)) and (ROOT / "py.typed").exists()
    typed = (ROOT / "__init__.py").read_text().partition("#: Where")[0]
    assert [name for name in ulfdmri.__all__ if name not in typed] == []
    scan, mask = phantom()
    image = store(scan, tmp_path / "x.nii")
    tables = [
        beside(image, end).rename(tmp_path / f"other{end}.txt") for end in (".bval", ".bvec")
    ]
    adc = ulfdmri.fit_adc(ulfdmri.read_scan(image, *map(str, tables)), mask)
    assert np.median(adc[mask]) == pytest.approx(MD, rel=0.03)
    with pytest.raises(ValueError, match="not one of auto, mppca"):
        ulfdmri.preprocess(scan, denoise="best")
