"""b0 volumes that differ from one another: by a gain, or by their polarity."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import low_field_head
from testbed.oblique_phantom import store
from ulfdmri import Gradients, InputError, ScanWarning, brain_mask, fit_tensor, read_scan
from ulfdmri.algorithms.dwi.files import SeriesFiles
from ulfdmri.algorithms.dwi.weighting import AS_STORED, TableOptions
from ulfdmri.algorithms.preprocess.outliers.blocks import Blocks
from ulfdmri.algorithms.preprocess.outliers.gains import changing_gains
from ulfdmri.algorithms.preprocess.outliers.polarity import opposite_b0
from ulfdmri.algorithms.preprocess.outliers.screening import VolumeLog, read_screened
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import shell_gradients, ulf_grid
from ulfdmri.algorithms.simulate.scanner import acquire

LOW, HIGH = shell_gradients(12, 1000), shell_gradients(12, 2000)
VOLUMES = np.arange(26)
#: Each series' parts, and the gain of each of its volumes.
SERIES = {
    "two shells": ((LOW, HIGH), np.where(VOLUMES < 13, 1, 1.25)),
    "a fall": ((LOW, HIGH), np.where(VOLUMES < 13, 1, 0.45)),
    "a small step": ((LOW, HIGH), np.where(VOLUMES < 13, 1, 1.03)),
    "a repeat": ((LOW, LOW), np.where(VOLUMES < 13, 1, 1.4)),
    "b0 last": ((LOW[::-1], HIGH[::-1]), np.where(VOLUMES < 13, 1, 1.25)),
    "a step within a part": ((LOW, LOW), np.where(VOLUMES < 7, 1, 1.2)),
    "a drift": ((LOW, LOW, LOW[:1]), np.linspace(1, 0.9, 27)),
}


@cache
def brain():
    return synthetic_brain(5, voxel_size=4.0)


def scanned(*parts):
    return acquire(
        brain(), Effects(snr=30, motion=0.5), 0, Gradients.joined(parts), ulf_grid(brain(), 4.0)
    )


def screened(scan, folder, repair=True):
    return read_screened([SeriesFiles.beside(store(scan, folder / "x.nii"))], AS_STORED, repair)[0]


@pytest.mark.parametrize("name", SERIES)
def test_a_changing_gain_is_undone(name, tmp_path):
    parts, gains = SERIES[name]
    clean = scanned(*parts)
    with pytest.warns(ScanWarning, match="Each volume was scaled") as caught:
        found = screened(clean.scan.with_data(clean.scan.data * gains), tmp_path)
    assert [each.message.verdict for each in caught] == ["pass"]
    md, true = (fit_tensor(each, clean.mask).md[clean.mask] for each in (found, clean.scan))
    assert np.median(md) / np.median(true) == pytest.approx(1, abs=0.01)
    factors = (found.data / clean.scan.data)[clean.mask].mean(axis=0)
    np.testing.assert_allclose(factors, factors[0], rtol=0.015)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "scan",
    [
        lambda: scanned(LOW, HIGH).scan,
        lambda: low_field_head.scanned().scan,
        lambda: low_field_head.scanned(motion=4, snr=6).scan,
    ],
)
def test_a_steady_gain_is_left_alone(scan):
    table = scan().gradients
    assert changing_gains(Blocks.of(scan()), table, table.bvals) is None


@pytest.mark.parametrize(
    ("parts", "repair", "said"),
    [((LOW, HIGH), False, "as --outliers none asks"), ((LOW, LOW[:1]), True, "Nothing shows")],
)
def test_a_gain_that_stays_is_warned_of(parts, repair, said, tmp_path):
    scan = scanned(*parts).scan
    scan.data[..., 13:] *= 1.25
    with pytest.warns(ScanWarning, match=f"volume 13 is 2\\d.\\d% brighter.*{said}") as caught:
        np.testing.assert_array_equal(screened(scan, tmp_path, repair).data, scan.data)
    assert [each.message.verdict for each in caught] == ["fail"]


def test_a_weighted_volume_labelled_b0_is_no_change_of_gain(tmp_path):
    scan = low_field_head.scanned().scan
    table = Gradients(
        np.where(np.arange(12) == 4, 0, scan.gradients.bvals), scan.gradients.directions
    )
    with pytest.raises(InputError, match="volume 4 is labelled b=0"):
        screened(replace(scan, gradients=table), tmp_path)


def joined(*scans):
    table = Gradients.joined([each.gradients for each in scans])
    return replace(
        scans[0], data=np.concatenate([each.data for each in scans], -1), gradients=table
    )


def opposite(scan, mask=None):
    log = VolumeLog(Path("dwi.nii"), np.arange(len(scan.gradients)))
    return opposite_b0(scan, brain_mask(scan) if mask is None else mask, 2, log)


@pytest.fixture(scope="module", params=["scans/sub-xa30", "epi/sub-uih"])
def pair(request, reference_data):
    return [read_scan(path) for path in sorted((reference_data / request.param).glob("dwi/*.gz"))]


def test_a_real_b0_of_the_opposite_polarity_is_found_at_either_end(pair):
    ap, pa = pair
    assert opposite(joined(pa.select([0]), ap)) == [0]
    assert opposite(joined(pa, ap.select([0]))) == [len(pa.gradients)]


def test_two_whole_runs_of_opposite_polarities_are_refused(pair):
    with pytest.raises(InputError, match=f"second begins at volume {len(pair[0].gradients)}"):
        opposite(joined(*pair))


def test_a_b0_that_moved_or_lost_a_slice_is_not_opposite():
    made = acquire(
        brain(),
        Effects(snr=15, motion=5),
        0,
        Gradients.joined([LOW[:4]] * 3),
        ulf_grid(brain(), 4.0),
    )
    made.scan.data[:, :, 20:24, 4] *= 0.2
    assert opposite(made.scan, made.mask) == []


@pytest.mark.parametrize(("b_value", "threshold"), [(20, None), (50, None), (100, 100)])
def test_the_decay_at_a_low_b_value_is_no_change_of_gain(tmp_path, b_value, threshold):
    clean = scanned(LOW[:1], LOW).scan
    decayed = clean.with_data(clean.data * np.exp(-0.8e-3 * b_value * (np.arange(14) == 1)))
    files = SeriesFiles.beside(store(decayed, tmp_path / "x.nii"))
    np.savetxt(files.bval, [[0, b_value, *LOW.bvals[1:]]])
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read_screened([files], TableOptions(threshold), True)[0]
    np.testing.assert_allclose(found.data, decayed.data, rtol=1e-6)
    assert not [each for each in caught if "gain" in str(each.message)]


def test_two_b0_side_by_side_leave_the_weighted_volumes_gain_in_doubt(tmp_path):
    clean = scanned(LOW[:1], LOW).scan
    with pytest.warns(ScanWarning, match="which nothing confirms") as caught:
        found = screened(clean.with_data(clean.data * np.r_[1.2, np.ones(13)]), tmp_path)
    assert caught[0].message.verdict == "check"
    assert found.data.sum() == pytest.approx(1.2 * clean.data.sum(), rel=0.01)


def test_one_spare_b0_may_go_from_the_smallest_series():
    table, log = Gradients.joined([LOW[:1], LOW[:2]]), VolumeLog(Path("x.nii"), np.arange(3))
    with pytest.warns(ScanWarning, match="Volume 0"):
        assert log.without({0: "it is opposite"}, table, True)[0].tolist() == [False, True, True]
