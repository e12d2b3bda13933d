import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tubes import line
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.tracts.bundles import Bundle
from ulfdmri.algorithms.tracts.measures import (
    new_columns_last,
    tract_profiles,
    tract_table,
    v1_coherence,
)
from ulfdmri.algorithms.tracts.regions import Definition


def along_y(grid, axial, radial):
    diffusivity = np.zeros((*grid.shape, 6))
    diffusivity[..., [0, 5]], diffusivity[..., 3] = radial, axial
    return ScalarMaps.of_tensor(Tensor(diffusivity, np.ones(grid.shape)), grid)


def bundle(*streamlines):
    return Bundle(Definition("Rod", "L"), list(streamlines), list(streamlines))


@given(st.floats(0, 40), st.integers(0, 1000))
def test_coherence_of_a_fork_is_the_squared_cosine_whatever_the_signs(angle, seed):
    fork = Rotation.from_euler("z", [[angle], [-angle]] * 10, degrees=True).apply([1, 0, 0])
    signs = np.random.default_rng(seed).choice([-1, 1], (20, 1))
    v1 = Rotation.random(rng=seed).apply(fork) * signs
    assert v1_coherence(v1) == pytest.approx(np.cos(np.radians(angle)) ** 2)


def test_the_table_measures_both_grids():
    fine = along_y(Grid.centred((11, 21, 11), 2.0), 1.7e-3, 0.2e-3)
    coarse = along_y(Grid.centred((5, 11, 5), 4.0), 1.2e-3, 0.6e-3)
    rod = line((0, -8, 0), (0, 8, 0))
    found, missing = tract_table([bundle(rod, rod), Bundle(Definition("Gone"))], fine, coarse)
    expected = {
        "streamlines": 2,
        "volume_mm3": 9 * 8,
        "fa": 0.87039,
        "md": 0.7e-3,
        "ad": 1.7e-3,
        "rd": 0.2e-3,
        "v1_coherence": 1,
        "volume_mm3_acquired": 5 * 64,
        "fa_acquired": 6**-0.5,
        "md_acquired": 0.8e-3,
        "ad_acquired": 1.2e-3,
        "rd_acquired": 0.6e-3,
        "v1_coherence_acquired": 1,
    }
    assert list(found) == ["tract", "hemisphere", *expected]
    assert (found["tract"], found["hemisphere"]) == ("Rod", "L")
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert list(found) == list(missing)
    assert missing["hemisphere"] is None
    assert np.isnan(list(missing.values())[2:]).all()


def test_voxels_count_by_their_streamlines_and_not_at_all_outside_the_brain():
    grid = Grid.centred((11, 21, 11), 2.0)
    maps = along_y(grid, np.where(grid.points()[..., 0] > 0, 2e-3, 1e-3), 0.3e-3)
    maps.fitted[:, :8], maps.images["ad"][:, :8] = False, 1.0
    left, right = line((-4, -15, 0), (-4, 15, 0)), line((4, -15, 0), (4, 15, 0))
    (row,) = tract_table([bundle(left, left, left, right)], maps, maps)
    assert row["ad"] == pytest.approx(1.25e-3)


def test_a_profile_runs_from_the_first_end_to_the_second():
    grid = Grid.centred((5, 61, 5), 1.0)
    maps = along_y(grid, 1.5e-3 + 1e-5 * grid.points()[..., 1], 0.3e-3)
    rows = tract_profiles([bundle(line((0, 25, 0), (0, -24, 0)))], maps)
    assert [row["node"] for row in rows] == list(range(1, 51))
    np.testing.assert_allclose([row["ad"] for row in rows], np.linspace(1.75e-3, 1.26e-3, 50))


def test_any_named_map_is_measured_and_its_columns_come_last():
    grid = Grid.centred((11, 21, 11), 2.0)
    usual = along_y(grid, 1.7e-3, 0.2e-3)
    maps = ScalarMaps({"y": grid.points()[..., 1], **usual.images}, usual.fitted, grid)
    rod = [bundle(line((0, 2, 0), (0, 14, 0)))]
    (row,) = tract_table(rod, maps, maps)
    assert list(row)[-3:] == ["rd_acquired", "y", "y_acquired"]
    assert row["y"] == pytest.approx(8, abs=0.5)
    assert [node["y"] for node in tract_profiles(rod, maps)][::49] == [2, 14]


def test_each_new_measure_follows_all_older_columns():
    given = ["tract", "fa", "cl", "cp", "fa_acquired", "cp_acquired", "cl_acquired", "outliers"]
    released = ["tract", "fa", "fa_acquired", "outliers"]
    ordered = new_columns_last(given, ["fa", "cl", "cp"])
    assert ordered == [*released, "cl", "cl_acquired", "cp", "cp_acquired"]
