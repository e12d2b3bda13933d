from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import low_field_head
from testbed import clinical
from testbed.echo_planar import with_dropouts
from ulfdmri import brain_mask, read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.errors import InputError, ScanWarning
from ulfdmri.algorithms.preprocess.motion.correction import Motion, affine, rigid
from ulfdmri.algorithms.preprocess.outliers.blocks import Blocks
from ulfdmri.algorithms.preprocess.outliers.replacement import with_slices_replaced
from ulfdmri.algorithms.preprocess.outliers.screening import VolumeLog, screen_volumes
from ulfdmri.algorithms.preprocess.outliers.slices import find_outliers
from ulfdmri.algorithms.preprocess.outliers.volumes import mislabelled
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import shell_gradients, ulf_grid
from ulfdmri.algorithms.simulate.scanner import acquire


@cache
def high_field(shells=(1000,)):
    head, effects = (
        synthetic_brain(5, voxel_size=4.0),
        Effects(snr=30, motion=0.7, eddy_currents=0.7),
    )
    return acquire(head, effects, 0, shell_gradients(12, *shells), ulf_grid(head, 4.0))


@cache
def motion():
    return affine(high_field().scan, high_field().mask)


def screened(scan, repair=True):
    return screen_volumes(scan, VolumeLog(Path("dwi.nii"), np.arange(len(scan.gradients))), repair)


def relabelled(scan, volume, b_value):
    bvals, directions = scan.gradients.bvals.copy(), scan.gradients.directions.copy()
    bvals[volume], directions[volume] = b_value, [1, 0, 0]
    return replace(scan, gradients=Gradients(bvals, directions))


def altered(scan, index, values):
    data = scan.data.copy()
    data[index] = values
    return scan.with_data(data)


def test_the_voxel_maps_are_the_affine_warps():
    sources, mask = motion().sources()(5).voxels, high_field().mask
    mapped = np.argwhere(mask) @ motion().voxel_maps[5, :3, :3].T + motion().voxel_maps[5, :3, 3]
    np.testing.assert_allclose(mapped, sources[:, mask].T, atol=1e-3)


@pytest.mark.parametrize("axis", [0, 2])
def test_dropped_slices_are_found_and_their_fa_error_is_undone(axis):
    clean, mask, maps = high_field().scan, high_field().mask, motion().voxel_maps
    damaged, dropped = with_dropouts(clean, mask, 0.06, np.random.default_rng(0), axis)
    findings = find_outliers(damaged, mask, maps, axis, per_volume_bias=False)
    np.testing.assert_array_equal(findings.dropped, dropped)
    mended = with_slices_replaced(damaged, mask, maps, axis, findings)
    truth, *others = (
        fit_tensor(motion().apply(each), mask).fa for each in (clean, damaged, mended)
    )
    before, after = (np.abs(fa - truth)[mask].mean() for fa in others)
    assert after < 0.15 * before


def test_a_lost_slice_of_the_only_b0():
    clean, mask, maps = high_field().scan, high_field().mask, motion().voxel_maps
    damaged = altered(clean, np.s_[:, :, 24, 0], 0.2 * clean.data[:, :, 24, 0])
    findings = find_outliers(damaged, mask, maps, 2, per_volume_bias=False)
    assert np.argwhere(findings.dropped).tolist() == [[0, 24]]
    mended = with_slices_replaced(damaged, mask, maps, 2, findings)
    ratio = mended.data[:, :, 24, 0] / clean.data[:, :, 24, 0]
    assert np.median(ratio[mask[:, :, 24]]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("patient", ["sub-isles1", "sub-isles9"])
def test_wide_sulci_are_not_taken_for_lost_slices(reference_data, patient):
    scan = clinical.stroke(reference_data, patient)[0]
    findings = find_outliers(scan, scan.mean_b0 > 0, np.tile(np.eye(4), (2, 1, 1)), 2, False)
    assert not findings.dropped.any() and not findings.unpredicted.any() and not findings.ruined


@pytest.mark.parametrize("directions", [1, 3])
def test_few_real_directions_and_a_large_infarct_lose_no_slice(reference_data, directions):
    scan = read_scan(reference_data / "scans/sub-canon/dwi/sub-canon_acq-good_dwi.nii.gz")
    mask = brain_mask(scan)
    scan = clinical.few_directions(clinical.with_infarct(scan, mask)[0], directions)
    findings = find_outliers(scan, mask, Motion.at_rest(scan, mask).voxel_maps, 2, False)
    assert not findings.dropped.any() and not findings.unpredicted.any()


def test_a_drop_out_among_three_directions_is_replaced():
    clean, mask = clinical.few_directions(high_field().scan, 3), high_field().mask
    maps, damaged = rigid(clean, mask).voxel_maps, clean.with_data(clean.data.copy())
    damaged.data[:, :, [20, 21, 26], 2] *= 0.4
    findings = find_outliers(damaged, mask, maps, 2, per_volume_bias=False)
    assert np.argwhere(findings.dropped).tolist() == [[2, 20], [2, 21], [2, 26]]
    ratio = with_slices_replaced(damaged, mask, maps, 2, findings).data / clean.data
    assert np.median(ratio[:, :, 21, 2][mask[:, :, 21]]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("field", ["high", "low"])
def test_a_clean_scan_is_left_alone(field):
    simulation = high_field() if field == "high" else low_field_head.scanned()
    scan, mask = simulation.scan, simulation.mask
    assert screened(scan)[0].all()
    findings = find_outliers(scan, mask, rigid(scan, mask).voxel_maps, 2, field == "low")
    assert not findings.dropped.any() and not findings.ruined


@pytest.mark.parametrize(
    ("scan", "volume", "label", "truth"),
    [
        (lambda: high_field().scan, 5, 0, 1000),
        (lambda: high_field((1000, 2500)).scan, 20, 1000, 2500),
        (lambda: low_field_head.scanned().scan, 4, 0, 700),
        (lambda: low_field_head.scanned().scan, 6, 700, 0),
        (lambda: relabelled(high_field().scan, 12, 0), 0, 1000, 0),
    ],
)
def test_a_volume_that_contradicts_its_b_value_is_refused(scan, volume, label, truth):
    text = f"volume {volume} is labelled b={label} but looks like the volumes at b={truth}"
    with pytest.raises(InputError, match=text):
        screened(relabelled(scan(), volume, label))
    with pytest.warns(ScanWarning, match=text):
        assert screened(relabelled(scan(), volume, label), repair=False)[0].all()


@pytest.mark.parametrize("fault", ["half", "noise", "loud noise"])
@pytest.mark.parametrize("volume", [3, 6])
def test_a_ruined_volume_is_left_out_at_64_mt(fault, volume):
    simulation = low_field_head.scanned()
    noise = np.random.default_rng(0).rayleigh(simulation.sigma, simulation.mask.shape)
    part = np.s_[28:] if fault == "half" else np.s_[:]
    scan = altered(
        simulation.scan, (part, ..., volume), noise[part] * (7 if fault == "loud noise" else 1)
    )
    with pytest.warns(ScanWarning, match=f"Volume {volume} .* was left out"):
        kept, log = screened(scan)
    assert np.flatnonzero(~kept).tolist() == [volume] and volume not in log.numbers


def test_a_ghosted_volume_is_ruined_at_64_mt():
    scan, mask = low_field_head.aligned(), low_field_head.scanned().mask
    image = scan.data[..., 4]
    scan = altered(
        scan,
        np.s_[..., 4],
        np.abs(
            0.8 * image + 0.5 * np.roll(image, 14, axis=1) * np.cos(np.arange(64) / 1.5)[:, None]
        ),
    )
    findings = find_outliers(
        scan, mask, Motion.at_rest(scan, mask).voxel_maps, 2, per_volume_bias=True
    )
    assert list(findings.ruined) == [4]


@pytest.mark.parametrize(
    ("volumes", "index", "lack"), [(13, 0, "no b0"), (7, 3, "too few directions")]
)
def test_a_scan_is_refused_if_too_little_remains(volumes, index, lack):
    scan = high_field().scan.select(slice(0, volumes))
    with pytest.raises(InputError, match=f"{lack}.*volume {index}"):
        screened(altered(scan, np.s_[:, :, 22:, index], 0))


def test_a_dim_volume_is_left_out_unless_anisotropy_could_explain_it():
    scan = high_field().scan
    scan = scan.with_data(scan.data * np.where(np.arange(len(scan.gradients)) == 2, 0.55, 1))
    with pytest.warns(ScanWarning, match="Volume 2 .* was left out, since it is 0.5"):
        assert np.flatnonzero(~screened(scan)[0]).tolist() == [2]
    with pytest.warns(ScanWarning, match="Volume 2 .* was kept, though it is 0.5"):
        assert screened(scan.select(np.arange(len(scan.gradients)) < 4))[0].all()


def test_a_direction_whose_gain_makes_it_as_bright_as_a_b0_is_not_taken_for_one():
    scan = low_field_head.scanned().scan
    blocks = Blocks.of(scan)
    levels = np.median(blocks.images[blocks.head], axis=0)
    for volume in np.flatnonzero(~scan.gradients.is_b0):
        images = blocks.images.copy()
        images[..., volume] *= levels[scan.gradients.is_b0].mean() / levels[volume]
        assert mislabelled(Blocks(images, blocks.head), scan.gradients) == {}
