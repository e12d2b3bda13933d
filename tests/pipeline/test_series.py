"""Series whose protocol decides what can be done with them, and the files that go with them."""

import json
import warnings

import numpy as np
import pytest
from scipy import fft

from testbed.oblique_phantom import PLAIN, add_scan, beside, phantom
from ulfdmri import Gradients, InputError, Scan, ScanWarning, read_scan, run_app
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.resolution import with_measured_resolution
from ulfdmri.algorithms.errors import note, warn
from ulfdmri.algorithms.regions.files import ParcellationFiles
from ulfdmri.algorithms.regions.parcellation import Parcellation
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.interfaces.base import Step
from ulfdmri.outputs.record import ProcessingRecord

CANON = "scans/sub-canon/dwi/sub-canon_acq-good_dwi.nii.gz"


def dry_run(root, *flags):
    return run_app([root / "bids", root / "out", "participant", "--dry-run", *flags])


def tissue(table, diffusivity=0.8e-3):
    scan = phantom()[0]
    return Scan(scan.data[..., :1] * np.exp(-diffusivity * table.bvals), scan.affine, table)


@pytest.mark.parametrize("flags", [(), ("--skip-bids-validation",)])
def test_a_zero_filled_3_t_scan_gets_its_true_resolution(reference_data, tmp_path, capsys, flags):
    scan = read_scan(reference_data / CANON)
    assert not with_measured_resolution(scan).zero_filled
    spectrum = fft.fftshift(fft.fft2(scan.data, axes=(0, 1)), (0, 1))
    filled = np.abs(fft.ifft2(spectrum, (160, 160), axes=(0, 1)))
    affine = scan.affine @ np.diag([0.5, 0.5, 1, 1])
    add_scan(tmp_path / "bids", scan=Scan(filled, affine, scan.gradients))
    assert dry_run(tmp_path, *flags) == 0
    plan = " ".join(capsys.readouterr().out.split())
    assert "1.5×1.5×3 mm, zero-filled from about 2.9×3.0×3.0 mm" in plan
    assert "Denoising none" in plan and "Gibbs removal none" in plan


def test_shells_in_separate_runs_point_to_combining_them(tmp_path, capsys):
    for run, b_value in enumerate((1000, 2000)):
        add_scan(tmp_path / "bids", f"sub-01_run-{run}", tissue(shell_gradients(20, b_value)))
    add_scan(tmp_path / "bids", "sub-02", tissue(shell_gradients(20, 1000)))
    assert dry_run(tmp_path, "--microstructure", "dki") == 65
    errors = capsys.readouterr().err.splitlines()
    assert ["--combine-runs" in each for each in errors] == [True, True, False]
    flags = "--microstructure", "dki", "--combine-runs", "--participant-label", "01"
    assert dry_run(tmp_path, *flags) == 0


def test_a_second_shell_too_small_for_kurtosis_is_refused_before_processing(tmp_path, capsys):
    table = Gradients.joined([shell_gradients(30, 2000), shell_gradients(4, 500)])
    add_scan(tmp_path / "bids", scan=tissue(table))
    assert dry_run(tmp_path, "--microstructure", "dki") == 65
    assert "6 of them in a second shell" in capsys.readouterr().err


@pytest.mark.parametrize(("shells", "warned"), [((1000, 2000), True), ((500, 1000, 2000), False)])
def test_shells_that_cannot_part_water_from_kurtosis(tmp_path, capsys, shells, warned):
    add_scan(tmp_path / "bids", scan=tissue(shell_gradients(20, *shells)))
    assert dry_run(tmp_path, "--microstructure", "freewater") == 0
    assert ("cannot tell free water" in capsys.readouterr().err) == warned


def test_fixed_tissue_is_told_that_noddi_does_not_hold(tmp_path):
    add_scan(tmp_path / "bids", scan=tissue(shell_gradients(20, 2400, 4800), 0.25e-3))
    flags = *PLAIN, "--stop-after", "fod", "--fod-model", "none", "--microstructure", "noddi"
    command = [tmp_path / "bids", tmp_path / "out", "participant", *flags]
    assert run_app(command) == 0
    found = json.loads(next((tmp_path / "out").rglob("*quality_stats.json")).read_text())
    said = " ".join(found["warnings"])
    assert found["verdict"] == "fail" and "fixed diffusivities" in said and "gain" not in said


def test_a_run_borrows_its_b0_by_the_threshold_that_was_given(tmp_path, capsys):
    lender = add_scan(tmp_path / "bids", "sub-01_run-1", phantom()[0].select([0, 0]))
    beside(lender, ".bval").write_text("150 150")
    add_scan(tmp_path / "bids", "sub-01_run-2", phantom()[0].select(slice(1, None)))
    assert dry_run(tmp_path) == 65
    assert dry_run(tmp_path, "--b0-threshold", "200") == 0
    assert "Joined the b0 volumes of sub-01_run-1_dwi" in capsys.readouterr().out


def parcellation(folder, rows):
    """The label 1 lies on the left, and 2 on the right."""
    grid = Grid.centred((10, 10, 10), 8.0)
    write_image(folder / "x.nii", 1.0 + (grid.points()[..., 0] > 0), grid.affine)
    (folder / "x.tsv").write_text("index\tname\n" + rows.replace(" ", "\t").replace(",", "\n"))
    return Parcellation.read(ParcellationFiles("x", folder / "x.nii", folder / "x.tsv"))


@pytest.mark.parametrize("rows", ["1 Insula,3 Cuneus", "0 Insula,1 Cuneus"])
def test_a_table_out_of_step_with_its_labels_is_refused(tmp_path, rows):
    with pytest.raises(InputError, match="out of step with x.nii.*the label 2 has no name"):
        parcellation(tmp_path, rows)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1 Insula_R,2 Insula_L", "other hemisphere than their names say: Insula_R, Insula_L"),
        ("1 Left-Insula,2 ctx-lh-insula", "say: ctx-lh-insula"),
        ("0 Background,1 Insula", "does not name the labels 2"),
    ],
)
def test_a_doubtful_table_is_warned_of_and_lowers_no_verdict(tmp_path, rows, said):
    with pytest.warns(ScanWarning, match=said) as caught:
        assert len(parcellation(tmp_path, rows).names) == 2
    assert [each.message.verdict for each in caught] == ["pass"]


@pytest.mark.filterwarnings("error")
def test_a_real_parcellation_is_in_order(reference_data):
    stem = reference_data / "parcellations/Schaefer100Tian16"
    files = ParcellationFiles("x", stem.with_suffix(".nii.gz"), stem.with_suffix(".tsv"))
    assert len(Parcellation.read(files).names) == 116


def test_a_step_records_its_own_warnings_and_shows_those_of_libraries(tmp_path):
    class Noisy(Step):
        def perform(self, recorder):
            np.log(np.zeros(1))
            warn("A fault.", "fail")
            note("No fault.")
            return {}

    with warnings.catch_warnings(record=True, action="always") as shown:
        Noisy().run(cwd=tmp_path)
    record = ProcessingRecord.load(tmp_path / "record.json")
    assert [str(each.message) for each in shown] == ["divide by zero encountered in log"]
    assert (record.severities, record.notes) == ({"A fault.": "fail"}, ["No fault."])
