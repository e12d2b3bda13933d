import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from testbed import liquid_phantom as liquids
from testbed.liquid_phantom import REAL_OIL, REAL_WATER, TISSUE_LIKE, WATER, ball, fit_calibration
from testbed.oblique_phantom import PLAIN, add_scan, beside, output_map, store
from ulfdmri.algorithms.calibration.model import Calibration
from ulfdmri.algorithms.calibration.phantom import Phantom
from ulfdmri.algorithms.dwi.nifti import read_header, write_image
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.errors import InputError, ScanWarning
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.heads import PlacedHead
from ulfdmri.algorithms.simulate.protocols import isocentre_grid, ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.pipeline.cli import app, tool

FAULTY = Effects(
    snr=20, direction_gain=0.15, common_gain=0.15, shared_gain=0.12, b_error=0.1, magnet=1
)
GRID, STILL = isocentre_grid(5.0), np.tile(np.eye(4), (12, 1, 1))


@cache
def phantom(diffusivity, effects=FAULTY, radii=(92, 104, 86), b_value=700):
    scan = acquire(
        ball(diffusivity, radii, 5.0), effects, 1, ulf_gradients(b_value=b_value), GRID
    ).scan
    return Phantom(Path("phantom.nii"), scan, diffusivity, {})


@cache
def head(effects):
    return acquire(
        PlacedHead.at(synthetic_brain(2, 5.0), np.array([8, -8, 5])), effects, 2, grid=GRID
    )


def md_error(calibration, effects=FAULTY):
    """The mean absolute error over the brain of a noise-free scan, as a share."""
    true, seen = head(Effects(snr=np.inf)), head(replace(effects, snr=np.inf))
    scan = calibration.removed_from(seen.scan, seen.mask, STILL) if calibration else seen.scan
    found, wanted = (fit_tensor(each, true.mask).md[true.mask] for each in (scan, true.scan))
    return np.abs(found / wanted - 1).mean()


def test_a_phantom_like_tissue_restores_md_and_says_what_it_assumed():
    calibration = fit_calibration([phantom(TISSUE_LIKE)])
    assert md_error(None) > 0.15 and md_error(calibration) < 0.02
    assert "all was taken as gain" in calibration.assumption


@pytest.mark.parametrize("second", [(WATER, 700), (TISSUE_LIKE, 1800)])
def test_two_weightings_separate_the_gain_from_the_b_value(second):
    calibration = fit_calibration([phantom(TISSUE_LIKE), phantom(second[0], b_value=second[1])])
    truth, points = (
        head(replace(FAULTY, snr=np.inf)),
        GRID.points()[head(Effects(snr=np.inf)).mask],
    )
    voxels = calibration.grid.to_voxels(points).round().astype(int)
    found = calibration.b_scale[*voxels.T, :9]
    true = truth.b_scale[truth.mask][:, ~truth.scan.gradients.is_b0]
    assert calibration.assumption is None and np.std(found - true) < 0.4 * true.std()
    assert md_error(calibration) < 0.02


def test_a_faultless_scanner_is_left_alone():
    assert md_error(fit_calibration([phantom(TISSUE_LIKE, Effects(snr=12))]), Effects()) < 0.005


def test_a_small_phantom_warns_where_the_head_lies_outside():
    with pytest.warns(ScanWarning, match="of the brain lies outside"):
        md_error(fit_calibration([phantom(TISSUE_LIKE, radii=(60, 60, 60))]))


def test_a_wrong_diffusivity_and_a_phantom_of_two_liquids():
    with pytest.raises(InputError, match="Check --diffusivity"):
        fit_calibration([replace(phantom(TISSUE_LIKE), diffusivity=WATER)])
    vials = np.sin(GRID.points() / 7).prod(axis=-1)[..., None] > 0.1
    data = np.where(vials, phantom(WATER).scan.data, phantom(TISSUE_LIKE).scan.data)
    with pytest.raises(InputError, match="not one uniform liquid.*--mask"):
        fit_calibration([Phantom("x", phantom(WATER).scan.with_data(data), TISSUE_LIKE, {})])


def test_each_scan_gets_its_own_scanner_s_calibration(tmp_path, capsys):
    files = [tmp_path / f"{serial}.safetensors" for serial in "AB"]
    for serial, path, effects in zip("AB", files, (FAULTY, Effects()), strict=True):
        image = store(phantom(TISSUE_LIKE, effects).scan, tmp_path / f"{serial}.nii")
        beside(image, ".json").write_text(f'{{"DeviceSerialNumber": "{serial}"}}')
        assert tool.main(["calibrate", image, path, "--diffusivity", "0.0007"]) == 0
    assert "Assumed" in capsys.readouterr().out and Calibration.load(files[1]).serial_number == "B"
    for label, serial in (("own", "A"), ("other", "C")):
        sidecar = {"DeviceSerialNumber": serial, "MagneticFieldStrength": 0.064}
        add_scan(tmp_path / "bids", f"sub-{label}", head(FAULTY).scan, sidecar=sidecar)
    command = [tmp_path / "bids", tmp_path / "out", "participant", *PLAIN, "--calibration", *files]
    assert app.main(command) == 0
    warnings = capsys.readouterr().err
    assert (
        "sub-other: No calibration" in warnings
        and "sub-other: The tissue's diffusivity" in warnings
    )
    assert "sub-own" not in warnings
    true = fit_tensor(head(Effects(snr=np.inf)).scan, head(FAULTY).mask).md
    md = output_map(tmp_path / "out", "sub-own", "md")
    assert np.median((md / true.clip(1e-9))[(md > 0) & (true > 0)]) == pytest.approx(1, abs=0.03)

    scan = head(FAULTY).scan
    add_scan(
        tmp_path / "bids",
        "sub-own",
        replace(scan, gradients=ulf_gradients(b_value=900)),
        sidecar={"DeviceSerialNumber": "A"},
    )
    assert (
        app.main([*command, "--dry-run"]) == 65 and "another protocol" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("liquid", "fault"),
    [
        (("water", REAL_WATER), (1, 1)),
        (("water", REAL_WATER), (1.1, 1)),
        (("water", REAL_WATER), (1, 1.1)),
        (("oil", REAL_OIL), (1.1, 1)),
    ],
)
def test_a_real_bottle_removes_a_planted_fault_and_adds_none(reference_data, liquid, fault):
    bottle = liquids.real_liquid(reference_data, *liquid, *fault)
    calibration = fit_calibration([bottle])
    errors = liquids.adc_errors(
        calibration, synthetic_brain(2, 5.0), bottle.scan.gradients, *fault
    )
    for b_value in (700, 1400, 2000) if fault != (1, 1) else errors:
        assert abs(errors[b_value].mean()) < 0.015 and np.median(np.abs(errors[b_value])) < 0.03
    said = (
        "gives the gain alone" if liquid[0] == "oil" else "At b=2000 the liquid lies in the noise"
    )
    assert said in calibration.assumption


def test_the_real_ice_phantom_needs_a_mask_and_gives_one_factor(reference_data, tmp_path, capsys):
    source = reference_data / "dicom/siemens_ice"
    assert tool.main(["import", source, tmp_path / "bids", "--participant-label", "ice"]) == 0
    image, out = tmp_path / "bids/sub-ice/dwi/sub-ice_dwi.nii.gz", tmp_path / "ice.safetensors"
    command, grid = ["calibrate", image, out, "--diffusivity", "0.0011"], read_header(image)[0]
    assert tool.main(command) == 65 and "--mask" in capsys.readouterr().err and not out.exists()
    write_image(tmp_path / "vial.nii", liquids.middle_vial(grid), grid.affine)
    assert tool.main([*command, "--mask", tmp_path / "vial.nii"]) == 0
    before, after = re.search(r"all +1.100 +(\S+) \S+ +(\S+)", capsys.readouterr().out).groups()
    assert [float(before), float(after)] == pytest.approx([1.12, 1.10], rel=0.005)
    calibration = Calibration.load(out)
    assert not calibration.log_gain.any() and np.ptp(calibration.b_scale) == 0
    assert calibration.b_scale.max() == pytest.approx(1.12 / 1.10, rel=0.005)


@pytest.mark.filterwarnings("error")
def test_two_vials_tell_a_gain_from_the_b_value_everywhere():
    faults, vial = Effects(snr=40, shared_gain=0.12), np.linalg.norm(GRID.points(), axis=-1) < 20
    vials = [replace(phantom(each, faults), mask=vial) for each in (0.3e-3, 1.1e-3)]
    calibration = fit_calibration(vials)
    assert md_error(None, faults) > 0.15 and np.ptp(calibration.log_gain) == 0
    assert md_error(calibration, faults) < 0.4 * md_error(None, faults)


def test_phantoms_with_different_gradient_tables_are_refused():
    own = phantom(WATER)
    turned = replace(own.scan, gradients=own.scan.gradients.rotated(np.roll(np.eye(3), 1, 0)))
    with pytest.raises(InputError, match="different directions"):
        fit_calibration([phantom(TISSUE_LIKE), replace(own, scan=turned)])
    with pytest.raises(InputError, match="different b-values"):
        fit_calibration([phantom(TISSUE_LIKE), phantom(WATER, b_value=900)])


def test_a_calibration_that_makes_a_phantom_worse_is_not_written(tmp_path, capsys):
    sound = phantom(TISSUE_LIKE, Effects(snr=40)).scan
    drifted = sound.with_data(sound.data * np.where(sound.gradients.is_b0, 1, 1.04))
    images = [store(scan, tmp_path / f"{n}.nii") for n, scan in enumerate((sound, drifted))]
    out = tmp_path / "x.safetensors"
    assert tool.main(["calibrate", *images, out, "--diffusivity", "0.0007", "0.0007"]) == 65
    assert "0.nii: calibration would take its ADC further" in capsys.readouterr().err
    assert not out.exists()


def test_a_vial_at_one_b_value_claims_nothing_about_the_gain():
    vial = np.linalg.norm(GRID.points(), axis=-1) < 20
    own = replace(phantom(1.1e-3, Effects(snr=40, shared_gain=0.1)), mask=vial)
    assert "cannot tell a gain from" in fit_calibration([own]).assumption


@pytest.mark.parametrize("length", [20, 500])
def test_a_mask_in_the_air_or_beyond_the_vial_s_ends_is_refused(length):
    x, y, z = np.moveaxis(GRID.points() - GRID.points()[0, 0, 0] * (length == 20), -1, 0)
    with pytest.raises(InputError, match="of its mask lies outside the liquid"):
        fit_calibration(
            [replace(phantom(WATER), mask=(np.hypot(x, y) < 14) & (np.abs(z) < length))]
        )
