"""Self-calibration on a synthetic head, and on readings, in magnets of known shading."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import low_field_head
from testbed.oblique_phantom import add_scan
from ulfdmri import run_app, run_tool
from ulfdmri.algorithms.calibration.cohort import self_calibration
from ulfdmri.algorithms.calibration.heads import HeadReading, diffusivity_pattern
from ulfdmri.algorithms.calibration.model import Calibration
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.fields import smooth_fields
from ulfdmri.algorithms.simulate.protocols import clinical_gradients, isocentre_grid
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.outputs import names
from ulfdmri.outputs.record import ProcessingRecord

SIDECAR = {"MagneticFieldStrength": 0.064, "DeviceSerialNumber": "A1"}
TABLE = clinical_gradients()


@cache
def scanned():
    effects = replace(TYPICAL, motion=0, shared_gain=0.1)
    return acquire(low_field_head.head(), effects, 0, TABLE, isocentre_grid(4.5))


def dataset(root, count=3, **last):
    for number in range(count):
        sidecar = SIDECAR | (last if number == count - 1 else {})
        add_scan(root, f"sub-{number}", scan=scanned().scan, sidecar=sidecar)
    return root


def test_the_shading_is_found_the_level_is_left_and_the_app_takes_the_file(tmp_path, capsys):
    bids, file = dataset(tmp_path / "bids"), tmp_path / "a.safetensors"
    assert run_tool(["self-calibrate", bids, file]) == 0
    assert "overall level of diffusivity cannot be told" in capsys.readouterr().out
    calibration, made = Calibration.load(file), scanned()
    found = sample(calibration.log_gain, calibration.grid, made.scan.grid.points()[made.mask])
    true = np.log(made.bias_field[made.mask][:, 1:] / made.bias_field[made.mask][:, :1])
    assert np.std(found - true) < 0.4 * np.std(true)
    # All three people are one head, so its own pattern of MD stays in the shared part.
    assert np.std((found - true).mean(axis=1)) < 0.6 * np.std(true.mean(axis=1))
    assert abs(found.mean()) < 0.02 < 0.08 < true.mean()

    flags = ["--participant-label", 0, "--stop-after", "preprocessing", "--calibration", file]
    assert run_app([bids, tmp_path / "out", "participant", *flags, "--nprocs", 1]) == 0
    record = ProcessingRecord.load(names.record_path(tmp_path / "out", "sub-0"))
    assert record.acquisition.scale == "ultra-low field, self-calibrated"
    assert "fitted to 3 people" in " ".join(record.notes)


@pytest.mark.parametrize(
    ("count", "last", "cause"),
    [
        (2, {}, "only 2 of the chosen people"),
        (3, {"DeviceSerialNumber": "B2"}, "several scanners"),
    ],
)
def test_a_cohort_that_shows_no_one_magnet_is_refused(tmp_path, capsys, count, last, cause):
    file = tmp_path / "a.safetensors"
    assert run_tool(["self-calibrate", dataset(tmp_path / "bids", count, **last), file]) == 65
    assert cause in " ".join(capsys.readouterr().err.split()) and not file.exists()


GRID = Grid.centred((24, 28, 22), 6.0)
BRAIN = np.linalg.norm(GRID.points() / [65, 80, 60], axis=-1) < 1
POINTS = GRID.points()[BRAIN]


def shading(seed):
    fields = smooth_fields(GRID, 3, 45, np.random.default_rng(seed))[BRAIN]
    return 0.15 * (fields - fields.mean()) / fields.std()


def fitted(magnets, lesions=()):
    """From readings that hold each person's shading, own pattern, level, noise and any lesion."""
    people = {}
    for number, gain in enumerate(magnets):
        rng = np.random.default_rng([number, 9])
        own = 0.017 * smooth_fields(GRID, 1, 20, rng)[BRAIN] + rng.normal(0, 0.02)
        excess = gain + own + rng.normal(0, 0.05, (len(POINTS), 3))
        if number < len(lesions):
            excess[np.linalg.norm(POINTS - lesions[number], axis=1) < 25] += 0.25
        volumes, level = np.full(len(POINTS), GRID.voxel_volume), np.full(3, 0.65)
        people[f"sub-{number}"] = [HeadReading(POINTS, POINTS, volumes, excess, level, POINTS[:0])]
    atlas = replace(load_atlas(), diffusivity=None)
    with warnings.catch_warnings(record=True, action="always", category=ScanWarning) as said:
        found = self_calibration(people, atlas, TABLE[1:], np.full(3, 3.5), {})
    return sample(found.log_gain, found.grid, POINTS), " ".join(str(w.message) for w in said)


def test_a_faultless_scanner_is_left_alone():
    gain, said = fitted([0] * 10)
    assert np.abs(gain).max() < 0.003 and not said


@pytest.mark.parametrize("sides", [(1, -1, 1, -1), (1, 1, 1, 1)])
def test_lesions_are_not_taken_for_shading_and_one_sided_ones_are_warned_of(sides):
    gain, said = fitted([shading(0)] * 10, [[35 * side, 0, 10] for side in sides])
    error = (gain - shading(0)).mean(axis=1)
    assert np.abs(error[np.linalg.norm(POINTS - [35, 0, 10], axis=1) < 25].mean()) < 0.015
    assert ("nearly all on the right" in said) == (-1 not in sides) and "unlike" not in said


def test_a_person_of_another_magnet_is_named():
    gain, said = fitted([shading(0)] * 7 + [shading(1)])
    assert "The shading of sub-7 is unlike" in said and np.std(gain - shading(0)) < 0.025


def test_the_pattern_that_heads_share_is_stored_and_is_not_taken_for_shading(tmp_path):
    share = 0.1 * np.cos(POINTS[:, 1] / 25)
    volumes, level = np.full(len(POINTS), GRID.voxel_volume), np.full(3, 0.65)
    head = HeadReading(POINTS, POINTS, volumes, -np.outer(share, level), level, POINTS[:0])
    pattern = diffusivity_pattern([[head]] * 8, load_atlas())
    replace(load_atlas(), diffusivity=pattern).save(tmp_path / "atlas")
    deep = np.linalg.norm(POINTS - [0, -15, 10], axis=1) < 40
    left = head.beyond_pattern(load_atlas(tmp_path / "atlas"))[deep]
    assert left.std() < 0.2 * head.excess[deep].std()
