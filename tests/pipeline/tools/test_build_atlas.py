from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from shaded_head import brain
from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.registration.atlas import GREY, WHITE, load_atlas
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.tracts.definitions import SHIPPED, load_definitions
from ulfdmri.pipeline.cli.tool import main

MAPS = [f"home/tpl-Own/tpl-Own_res-01_label-{label}_probseg.nii.gz" for label in ("WM", "GM")]


@pytest.fixture(scope="module")
def scan():
    return brain().scan(ulf_gradients(6))


@pytest.fixture
def build(tmp_path, monkeypatch, scan):
    monkeypatch.chdir(tmp_path)
    for label, each in {"good": scan, "few": scan.select(slice(3)), "held": scan}.items():
        folder = tmp_path / "bids" / f"sub-{label}" / "dwi"
        folder.mkdir(parents=True)
        write_scan(each, folder / f"sub-{label}_dwi.nii")
    shipped = load_atlas()
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "home"))
    (tmp_path / MAPS[0]).parent.mkdir(parents=True)
    # A template of another size and origin, which must still give an atlas in MNI space.
    affine = np.diag([0.85, 0.85, 0.85, 1]) @ shipped.grid.affine
    affine[:3, 3] += [10, 20, -5]
    for name, tissue in zip(MAPS, (WHITE, GREY), strict=True):
        write_image(tmp_path / name, 255 * shipped.tissues[..., tissue], affine)
    return lambda *flags: main(["build-atlas", "bids", "atlas", "--nprocs", "1", *flags])


def test_the_atlas_of_one_head_shows_that_head(build, scan, tmp_path, capsys):
    assert build("--exclude", "held", "--template", "Own") == 0
    printed = "".join(capsys.readouterr())
    assert "sub-few was left out" in printed and "sub-held" not in printed
    atlas, true = load_atlas(tmp_path / "atlas"), fit_tensor(scan, brain().mask)
    tissue = brain().mask & (brain().anatomy.fluid < 0.1)
    fa = sample(atlas.fa, atlas.grid, brain().anatomy.mni[tissue])
    assert np.corrcoef(fa, true.fa[tissue])[0, 1] > 0.75
    tracts = tissue & (true.fa > 0.5)
    directions = sample(atlas.direction, atlas.grid, brain().anatomy.mni[tracts], order=0)
    assert np.median(axis_angle(directions, true.v1[tracts])) < 12


def test_a_misspelt_name_or_a_cohort_with_no_usable_scan_gives_no_atlas(build, tmp_path):
    assert build("--exclude", "hel") == 65
    assert build("--template", "Absent") == 65
    assert build("--participant-label", "few", "--tissue-maps", *MAPS) == 1
    assert not (tmp_path / "atlas").exists()


def test_maps_of_a_users_bundles_are_added_to_an_atlas_and_lie_in_the_true_bundle(build, tmp_path):
    tables = SHIPPED.read_text().split("[[bundle]]")
    (cingulum,) = (table for table in tables if '"Cingulum"' in table)
    nowhere = 'name = "Nowhere"\nthrough = { centre = [70, 70, 80], radius = 1 }'
    (tmp_path / "own.toml").write_text(f"[[bundle]]{cingulum}[[bundle]]\n{nowhere}")
    replace(load_atlas(), bundles={}).save(tmp_path / "bare")
    assert build("--participant-label", "good", "--priors", "bare", "--bundles", "own.toml") == 0
    atlas, (left, right, _) = (
        load_atlas(tmp_path / "atlas"),
        load_definitions(tmp_path / "own.toml"),
    )
    np.testing.assert_array_equal(atlas.alpha, load_atlas().alpha)
    assert set(atlas.bundles) == {left.digest, right.digest}
    for definition in left, right:
        own, true = (
            atlas.bundles[definition.digest],
            brain().bundles[f"Cingulum_{definition.hemisphere}"],
        )
        distance = KDTree(brain().anatomy.mni[true]).query(own.points)[0]
        assert np.average(distance, weights=own.density) < 3.5
        trunk = own.trunk > 0.1
        assert np.corrcoef(own.positions[trunk], own.points[trunk, 1])[0, 1] < -0.95
