"""What clinics give: a trace image, the scanner's ADC map, few volumes and small lesions."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from testbed import clinical
from testbed.oblique_phantom import PLAIN, add_scan, output_map, store
from ulfdmri import Gradients, InputError, Scan, ScanWarning, read_scan, run_app
from ulfdmri.algorithms.dwi.adc import fit_adc
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.weighting import AS_STORED
from ulfdmri.algorithms.preprocess.outliers.screening import read_screened
from ulfdmri.algorithms.regions.lesion import Lesion
from ulfdmri.algorithms.regions.table import region_table
from ulfdmri.pipeline.bids.dataset import find_series

LESION = "stroke/derivatives/lesions/sub-isles9_label-lesion_mask.nii.gz"


def quality(out, name):
    return json.loads((out / f"{name}/dwi/{name}_desc-quality_stats.json").read_text())


def regions(out, name):
    table = pd.read_csv(out / f"{name}/dwi/{name}_desc-regions_stats.tsv", sep="\t")
    return table.drop_duplicates("region").set_index("region")


@pytest.fixture(scope="module")
def patients(reference_data, tmp_path_factory):
    """Both as they are, and the one with wide sulci with a computed b0 too."""
    root = tmp_path_factory.mktemp("stroke")
    shutil.copytree(reference_data / "stroke", root / "bids", copy_function=shutil.copyfile)
    for folder in (root / "bids", *(root / "bids").rglob("*/")):
        folder.chmod(0o755)
    add_scan(root / "bids", "sub-computed", clinical.stroke(reference_data, "sub-isles1")[0])
    lesions = "--lesion-masks", (reference_data / LESION).parent
    assert run_app([root / "bids", root / "out", "participant", *lesions, "--nprocs", 1]) == 0
    return root / "out"


@pytest.mark.parametrize(
    ("name", "patient"),
    [("sub-isles1", "sub-isles1"), ("sub-isles9", "sub-isles9"), ("sub-computed", "sub-isles1")],
)
def test_a_real_patient_passes_with_the_scanner_s_own_adc(patients, reference_data, name, patient):
    found = quality(patients, name)
    assert (found["verdict"], found["warnings"], found["slices_replaced"]) == ("pass", [], 0)
    assert found["snr_b0"] is None
    ours, true = (
        output_map(patients, name, "adc", "adc"),
        clinical.stroke(reference_data, patient)[1],
    )
    for index in np.flatnonzero((true > 0).sum(axis=(0, 1)) > 20):
        inside = true[..., index] > 0
        medians = [np.median(each[..., index][inside]) for each in (ours, true)]
        assert medians[0] == pytest.approx(medians[1], rel=0.02), index


def test_a_real_lesion_has_the_scanner_s_own_adc(patients, reference_data):
    true = clinical.stroke(reference_data, "sub-isles9")[1]
    lesion = nib.load(reference_data / LESION).get_fdata() > 0
    row = regions(patients, "sub-isles9").loc["Lesion"]
    assert row.adc == pytest.approx(true[lesion].mean(), rel=0.005)
    assert row.volume_mm3 == pytest.approx(8 * lesion.sum())


def test_the_report_says_what_was_derived(patients):
    page = (patients / "sub-isles9.html").read_text()
    assert "a derived b0, a trace image at b=800" in page and "are in µm²/ms" in page
    assert "0 directions" not in page and "No warnings for sub-isles9" in page


def small_head(pixel=4.0):
    """A textured ellipsoid with a b0 and a trace image at b=1000, and its ADC in mm²/s."""
    affine = np.diag([pixel, pixel, 5, 1])
    shape = (round(112 / pixel), round(120 / pixel), 20)
    affine[:3, 3] = -np.diag(affine)[:3] * (np.array(shape) - 1) / 2
    points = Grid(shape, affine).points()
    inside = np.linalg.norm(points / [48, 52, 42], axis=-1) < 1
    adc = inside * 0.85e-3 * (1 + 0.15 * np.sin(points / 6).prod(axis=-1))
    b0 = inside * (500 + 100 * np.cos(points[..., 0] / 9) + points[..., 1])
    table = Gradients([0, 1000], np.zeros((2, 3)))
    return Scan(np.stack([b0, b0 * np.exp(-1000 * adc)], axis=-1), affine, table), adc


def without_b0(root, stored, name="sub-01"):
    scan = small_head()[0]
    image = add_scan(root, name, scan.select([1]))
    write_image(image.with_name(f"{name}_ADC.nii.gz"), stored, scan.affine)


@pytest.mark.parametrize(
    ("unit", "factor"), [("mm²/s", 1), ("µm²/ms", 1e3), ("µm²/s", 1e6), ("m²/s", 1e-6)]
)
def test_the_map_s_unit_is_worked_out(tmp_path, unit, factor):
    scan, adc = small_head()
    without_b0(tmp_path, adc * factor)
    with pytest.warns(ScanWarning, match=f"are in {unit},"):
        np.testing.assert_allclose(find_series(tmp_path)[0].read().mean_b0, scan.mean_b0, 1e-5)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda adc: adc * 4e6, "not a brain's diffusivity in any usual unit"),
        (lambda adc: adc[1:], "not one volume on the grid"),
        (lambda adc: 0 * adc, "not a brain's diffusivity"),
    ],
)
def test_a_map_that_cannot_be_the_series_own_is_refused(tmp_path, spoil, cause):
    without_b0(tmp_path, spoil(small_head()[1]))
    with pytest.raises(InputError, match=f"sub-01_ADC.nii.gz: .*{cause}"):
        find_series(tmp_path)[0].read()


@pytest.mark.filterwarnings("ignore::ulfdmri.ScanWarning")
def test_a_map_that_is_filed_as_a_run_serves_unless_two_series_could_claim_it(tmp_path):
    scan, adc = small_head()
    add_scan(tmp_path, "sub-01_run-1", scan.select([1]))
    as_run = scan.select([0]).with_data(1e6 * adc[..., None])
    add_scan(tmp_path, "sub-01_run-2", as_run, sidecar={"SeriesDescription": "ADC mapping"})
    np.testing.assert_allclose(find_series(tmp_path)[0].read().mean_b0, scan.mean_b0, 1e-5)
    add_scan(tmp_path, "sub-01_acq-other", scan.select([1]))
    with pytest.raises(InputError, match="there is no b0 volume.*_ADC"):
        find_series(tmp_path)[0].read()


@pytest.mark.parametrize("label", [0, 1000])
@pytest.mark.parametrize(("kind", "place"), [("ADC", 0), ("ADC", 2), ("exponential ADC", 2)])
def test_a_map_among_the_volumes_is_left_out(tmp_path, label, kind, place):
    scan, adc = small_head()
    image = np.round(1e6 * adc if kind == "ADC" else 4000 * np.exp(-1000 * adc) * (adc > 0))
    table = Gradients(np.insert(scan.gradients.bvals, place, label), np.zeros((3, 3)))
    stacked = Scan(np.insert(scan.data, place, image, axis=-1), scan.affine, table)
    with pytest.warns(ScanWarning, match=f"Volume {place} .* is the scanner's {kind} map"):
        np.testing.assert_array_equal(
            read_scan(store(stacked, tmp_path / "x.nii")).data, scan.data
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 5, 50])
def test_repeated_volumes_are_not_taken_for_maps(tmp_path, noise):
    scan = small_head()[0].select([0, 1, 0, 1])
    noisy = np.abs(np.random.default_rng(0).normal(scan.data, noise))
    assert len(read_scan(store(scan.with_data(noisy), tmp_path / "x.nii")).gradients) == 4


def test_a_small_lesion_is_measured_on_the_acquired_grid(tmp_path, own_workers):
    scan, adc = small_head(pixel=1.2)
    lesion = np.zeros(adc.shape, bool)
    lesion[30:35, 50:56, 10] = True
    scan.data[lesion, 1] = scan.data[lesion, 0] * np.exp(-0.5)
    add_scan(tmp_path / "bids", scan=scan)
    write_image(tmp_path / "sub-01_label-lesion_mask.nii.gz", lesion, scan.affine)
    flags = "--lesion-masks", tmp_path, "--motion-correction", "none", "--nprocs", 1
    assert run_app([tmp_path / "bids", tmp_path / "out", "participant", *flags]) == 0
    assert list((tmp_path / "out").rglob("*res-sr*"))
    row = regions(tmp_path / "out", "sub-01").loc["Lesion"]
    assert [row.adc, row.adc_acquired] == pytest.approx([0.5e-3] * 2, rel=1e-3)


@pytest.mark.parametrize("size", [0.5, 2.0, 4.0])
def test_a_lesion_on_any_grid_counts_the_voxels_that_it_fills(size):
    grid, drawn = Grid.centred((12, 12, 12), 2.0), Grid.centred((round(24 / size),) * 3, size)
    box = [np.all(np.abs(each.points()) < 4, axis=-1) for each in (grid, drawn)]
    image = np.where(box[0], np.random.default_rng(0).uniform(size=grid.shape), 9)
    own, _ = Lesion("mask.nii", box[1], drawn).regions(None, grid)
    (row,) = region_table([own], [ScalarMaps({"adc": image}, image > 0, grid)])
    assert [row["adc"], row["volume_mm3"]] == pytest.approx([image[box[0]].mean(), 512])


def test_a_lost_slice_of_the_only_weighted_volume_is_named_and_kept(tmp_path, capsys):
    scan = small_head()[0]
    scan.data[:, :, 9, 1] *= 0.3
    add_scan(tmp_path / "bids", scan=scan)
    assert run_app([tmp_path / "bids", tmp_path / "out", "participant", *PLAIN]) == 0
    assert "volume 1 (slice 9). No other volume predicts" in capsys.readouterr().err
    found, ours = (
        quality(tmp_path / "out", "sub-01"),
        output_map(tmp_path / "out", "sub-01", "adc", "adc"),
    )
    assert (found["verdict"], found["slices_replaced"]) == ("check", 0)
    np.testing.assert_allclose(ours, fit_adc(scan, ours > 0)[0], rtol=1e-3)


def test_a_real_55_mt_slab_is_not_moved(reference_data, tmp_path):
    """Aligning its four slices would turn the weighted image by 57°, and lose the lesion."""
    flags = "--participant-label", "01", "--stop-after", "preprocessing", "--nprocs", 1
    assert run_app([reference_data / "ulf55", tmp_path, "participant", *flags]) == 0
    given = read_scan(reference_data / "ulf55/sub-01/dwi/sub-01_dwi.nii.gz")
    found = read_scan(tmp_path / "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz")
    np.testing.assert_allclose(found.data, given.data, rtol=2**-10)


def test_the_dry_run_gives_the_warnings_that_it_has_found_and_the_run_gives_them_once(
    tmp_path, capsys
):
    scan = small_head()[0].select([0, 0, 1])
    add_scan(tmp_path / "bids", scan=scan.with_data(scan.data * [1.2, 1, 1]))
    command = [tmp_path / "bids", tmp_path / "out", "participant", *PLAIN]
    for flags in (["--dry-run"], []):
        assert run_app([*command, *flags]) == 0
        assert capsys.readouterr().err.count("The gain changes") == 1


def test_a_derived_b0_has_no_noise_floor_to_compare(tmp_path):
    (scan, adc), rng = small_head(), np.random.default_rng(0)
    noise = rng.normal(0, 8, (2, *adc.shape, 1))
    trace = scan.select([1])
    image = add_scan(tmp_path, scan=trace.with_data(np.hypot(trace.data + noise[0], noise[1])))
    write_image(image.with_name("sub-01_ADC.nii.gz"), np.where(adc > 0, adc, -1e-3), scan.affine)
    with pytest.warns(ScanWarning) as caught:
        read_screened(find_series(tmp_path)[0].files(), AS_STORED, True)
    assert {each.message.verdict for each in caught} == {"pass"}
