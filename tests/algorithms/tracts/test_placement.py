"""The shipped population maps, on a noise-free brain that has the atlas's own fibres."""

from dataclasses import replace

import numpy as np
import pytest

from ulfdmri.algorithms.dwi.fluid import Fluid
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.fibre_warp import find_fibre_warp
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.fields import smooth_fields
from ulfdmri.algorithms.simulate.heads import TensorHead
from ulfdmri.algorithms.tracts.bundles import Bundle
from ulfdmri.algorithms.tracts.definitions import SHIPPED, load_definitions
from ulfdmri.algorithms.tracts.measures import tract_profiles, tract_table
from ulfdmri.algorithms.tracts.placement import load_maps, save_maps, with_maps
from ulfdmri.algorithms.tracts.selection import Selector, voxel_indices

ATLAS, DEFINITIONS = load_atlas(), load_definitions()
GRID = ATLAS.grid
SAME = TemplateTransform(np.eye(4), GRID, np.zeros((*GRID.shape, 3)), 1.0)
LABELS = [definition.label for definition in DEFINITIONS]


def brain(shift=0.0):
    rows, columns = np.triu_indices(3)
    identity = np.eye(3)[rows, columns]
    dyads = ATLAS.direction[..., rows] * ATLAS.direction[..., columns] - identity / 3
    anisotropy = sample(ATLAS.anisotropy[..., None] * dyads, GRID, GRID.points() + shift, 3)
    mask = sample(ATLAS.brain, GRID, GRID.points() + shift) > 0.5
    return TensorHead(
        Tensor(8e-4 * (identity + 2 * anisotropy) * mask[..., None], 1.0 * mask), GRID, mask
    )


def placed(head, definitions=DEFINITIONS, atlas=ATLAS):
    maps, dry = ScalarMaps.of_tensor(head.tensor, GRID), Fluid(*np.zeros((2, *GRID.shape)), GRID)
    return with_maps(list(map(Bundle, definitions)), maps, atlas, SAME, dry)


def column(bundles, head, name="fa"):
    maps = ScalarMaps.of_tensor(head.tensor, GRID)
    return np.array([row[name] for row in tract_table(bundles, maps, maps)])


@pytest.fixture(scope="module")
def healthy():
    return placed(brain())


def test_each_shipped_map_lies_along_its_definition():
    grid = Grid.centred((81, 113, 91), 2.0)
    for definition in DEFINITIONS:
        own, selector = ATLAS.bundles[definition.digest], Selector(definition, grid, grid.points())
        voxels = voxel_indices(own.points, grid)
        assert np.average(selector.within.flat[voxels], weights=own.density) > 0.9
        assert own.density[selector.seeds.flat[voxels]].max() > 0.5, definition.label
        for end, stretch in zip(
            definition.ends, (own.positions < 0.1, own.positions > 0.9), strict=True
        ):
            near = end.touches(own.points[stretch], 12.0)
            assert np.average(near, weights=own.trunk[stretch]) > 0.6, definition.label


def test_the_scans_own_fibres_mend_the_registration_so_that_anatomy_is_no_disease(healthy):
    shift = 1.5 * smooth_fields(GRID, 3, 20.0, np.random.default_rng(0))
    bent, points = brain(shift), np.concatenate([each.points for each in ATLAS.bundles.values()])
    found = find_fibre_warp(bent.tensor, GRID, ATLAS, SAME).to_scan(points)
    errors = np.linalg.norm(found + sample(shift, GRID, found) - points, axis=-1)
    assert errors.mean() < 0.4 * np.linalg.norm(sample(shift, GRID, points), axis=-1).mean()
    true = column(healthy, brain())
    unmended, mended = (np.abs(column(each, bent) / true - 1) for each in (healthy, placed(bent)))
    assert mended.mean() < 0.02 and mended.mean() < 0.5 * unmended.mean()


def test_a_destroyed_stretch_reads_as_damaged_in_its_place(healthy):
    index = LABELS.index("CorticospinalTract L")
    own, region = healthy[index].map, np.zeros(GRID.shape, bool)
    region.flat[voxel_indices(own.points[(own.positions > 0.3) & (own.positions < 0.6)], GRID)] = (
        True
    )
    ill = brain().altered(region, anisotropy=0)
    bundles = placed(ill)
    fall, true = (1 - column(each, ill) / column(healthy, brain()) for each in (bundles, healthy))
    assert true[index] > 0.25 and fall[index] > 0.9 * true[index]
    assert abs(fall[index + 1]) < 0.02
    rows = tract_profiles([bundles[index]], ScalarMaps.of_tensor(ill.tensor, GRID))
    profile = np.array([row["fa"] for row in rows])
    assert profile[19:26].max() < 0.1 and profile[:10].min() > 0.2 and profile[36:42].min() > 0.2


def test_a_tract_that_leaves_the_view_is_not_measured_by_its_remainder():
    head, seen = brain(), GRID.points()[..., 2] > -25
    cut = replace(
        head, tensor=Tensor(head.tensor.diffusivity * seen[..., None], head.tensor.s0 * seen)
    )
    with pytest.warns(ScanWarning, match="field of view.*MiddleCerebellarPeduncle"):
        fa = dict(zip(LABELS, column(placed(cut), cut), strict=True))
    assert np.isnan(fa["MiddleCerebellarPeduncle"]) and fa["CallosalBody"] > 0.2


def test_a_map_serves_only_the_definition_that_it_was_fitted_for(tmp_path):
    edited = SHIPPED.read_text().replace(
        "[14, -19, -14], radius = 6", "[14, -19, -14], radius = 7"
    )
    (tmp_path / "own.toml").write_text(edited.replace("[23, -17, 6]", "[23.0, -17, 6]"))
    bundles = placed(brain(), load_definitions(tmp_path / "own.toml"))
    unmapped = [each.definition.label for each in bundles if each.measured_in == "streamlines"]
    assert unmapped == ["CorticospinalTract L", "CorticospinalTract R"]
    assert not any(each.map for each in placed(brain(), atlas=replace(ATLAS, bundles={})))


def test_saved_maps_give_the_same_values(healthy, tmp_path):
    save_maps(tmp_path / "maps", healthy)
    saved = load_maps(tmp_path / "maps")
    again = [Bundle(each, map=saved[each.label]) for each in DEFINITIONS]
    np.testing.assert_allclose(column(again, brain()), column(healthy, brain()), rtol=1e-5)
