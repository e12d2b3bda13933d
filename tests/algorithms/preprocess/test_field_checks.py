"""Sidecars are held against the images, before a field is used."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from testbed.echo_planar_study import Session
from testbed.field_faults import real_head, real_pair, simulated_head
from ulfdmri import ScanWarning
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.preprocess.susceptibility.field_map import fit_field_map
from ulfdmri.algorithms.preprocess.susceptibility.partner import check_opposite, partner_image
from ulfdmri.algorithms.preprocess.susceptibility.sources import OppositeImage
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients


@pytest.fixture(scope="module")
def session():
    return Session.of(synthetic_brain(3, voxel_size=3.5), shell_gradients(6, 1000)[:1])


@pytest.fixture(scope="module")
def head(session):
    return simulated_head(session, 1, 1, flat=True)


@pytest.fixture(scope="module")
def pair(reference_data):
    return real_pair(reference_data, "sub-xa30")


def stating(image, **entries):
    return replace(image, encoding=replace(image.encoding, **entries))


@pytest.mark.parametrize(
    ("entries", "unit", "said", "corrected"),
    [
        ({"sign": -1}, 1, "The sign of the scan's PhaseEncodingDirection", False),
        ({"axis": 0}, 1, "along j, and not i. The axis", False),
        ({"readout_time": 0.02}, 1, "only in part.*TotalReadoutTime is probably wrong", True),
        ({"readout_time": 0.12}, 1, "TotalReadoutTime is probably wrong", False),
        ({}, 2 * np.pi, "Check the map's Units", False),
        ({}, 42.58e6, "Check the map's Units", False),
    ],
)
def test_a_wrong_entry_is_named(head, tmp_path, entries, unit, said, corrected):
    files = head.files(tmp_path, np.random.default_rng(0), unit)
    with pytest.warns(ScanWarning, match=said) as caught:
        found = fit_field_map(stating(head.b0, **entries), files, head.mask)
    assert (found is not None) == corrected and caught[-1].message.verdict == "check"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("real", [False, True])
def test_a_right_map_is_applied_without_a_word(head, request, tmp_path, real):
    head = real_head(request.getfixturevalue("reference_data"), "sub-xa30", True) if real else head
    found = fit_field_map(head.b0, head.files(tmp_path, np.random.default_rng(1)), head.mask)
    errors = np.abs(found.hertz - head.hertz)[head.mask]
    assert np.percentile(errors, 95) < 0.3 * np.percentile(np.abs(head.hertz[head.mask]), 95)


@pytest.mark.filterwarnings("error")
def test_a_real_pair_is_opposite(pair):
    assert check_opposite(*pair, 2, Path("x"))


def test_a_real_pair_along_the_wrong_axis_is_named(pair):
    own, other, mask = pair
    with pytest.warns(ScanWarning, match="as opposite encodings along j do"):
        assert not check_opposite(stating(own, axis=0), stating(other, axis=0), mask, 2, Path("x"))


@pytest.mark.parametrize(("axis", "said"), [(1, "hardly differ"), (0, "along any axis")])
def test_a_partner_of_the_same_polarity_or_across_is_named(session, head, axis, said):
    other = session.moved([1, 1, -1], [1, -1, 2]).acquired(axis, 1, seed=1).mean_b0
    with pytest.warns(ScanWarning, match=said):
        assert not check_opposite(head.b0, replace(head.b0, image=other), head.mask, 2, Path("x"))


@pytest.mark.parametrize(("order", "dropped"), [("papa", "1, 3"), ("aawp", "0, 1, 2"), ("pp", "")])
def test_only_a_partner_s_opposite_b0_volumes_are_used(pair, tmp_path, order, dropped):
    own, other, mask = pair
    volumes = {"a": own.image, "p": other.image, "w": 0.4 * other.image}
    write_image(
        path := tmp_path / "x.nii", np.stack([volumes[k] for k in order], -1), own.grid.affine
    )
    source = OppositeImage(path, tuple(range(len(order))), other.encoding)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = partner_image(source, own, mask, 2)
    np.testing.assert_allclose(found.image, other.image, atol=1e-3 * other.image.max())
    assert [str(each.message).rpartition(": ")[2] for each in caught] == [f"{dropped}."] * bool(
        dropped
    )
