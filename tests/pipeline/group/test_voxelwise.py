import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import ndimage

from testbed.cohort import simulate_cohort
from testbed.voxel_study import CENTRE, RADIUS, write_voxel_study
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.statistics.enhancement import Enhancement
from ulfdmri.algorithms.statistics.mixed import People
from ulfdmri.algorithms.statistics.permutation import node_tests
from ulfdmri.pipeline.cli.app import main

COHORT = simulate_cohort((10, 8), tracts=2, patient_shares=(0.3, 0.7))
FLAGS = ["--site-column", "site", "--model", "group", "--permutations", 99, "--voxelwise"]


def group(root, *flags):
    return main([root / "bids", root / "out", "group", *flags])


def statistic(root, name):
    stem = f"space-MNI152NLin2009aSym_param-fa_term-groupPatient_stat-{name}_statmap"
    return read_image(root / f"out/group/voxelwise/{stem}.nii.gz")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("voxels")
    maps = write_voxel_study(root / "out", COHORT, loss=0.15, voxel=4)
    (root / "bids").mkdir()
    (root / "out/participants.tsv").rename(root / "bids/participants.tsv")
    assert group(root, *FLAGS, "FA") == 0
    return root, maps


def test_enhancement_is_the_integral_over_thresholds():
    rng = np.random.default_rng(0)
    mask = rng.random((9, 8, 7)) < 0.8
    t = 12 * ndimage.gaussian_filter(rng.normal(size=mask.shape), 1) * mask
    expected, step = np.zeros(mask.shape), np.abs(t).max() / 1500
    for height in step * (np.arange(1500) + 0.5):
        for sign in (1, -1):
            labels = ndimage.label(sign * t > height)[0]
            expected += (labels > 0) * np.sqrt(np.bincount(labels.ravel()))[labels] * height**2
    np.testing.assert_allclose(Enhancement(mask)(t[mask]), step * expected[mask], 0.01, 0.01)


def test_null_maps_keep_the_error_rate():
    rng, mask, rates = np.random.default_rng(1), np.ones((6, 6, 6), bool), []
    sites = np.repeat([0, 1], [10, 6])
    design = np.column_stack([np.arange(16) % 10 < 3, np.ones(16), sites])
    people, enhance = People.of(np.arange(16).astype(str)), Enhancement(mask)
    for _ in range(300):
        maps = ndimage.gaussian_filter(rng.normal(size=(16, 6, 6, 6)), 1, axes=(1, 2, 3))
        values = maps[:, mask] + sites[:, None]
        rates.append(node_tests(design, values, people, sites, [0], 60, rng, enhance).p.min())
    assert 0.02 < np.mean(np.array(rates) < 0.05) < 0.085


def test_estimate_and_t_are_those_of_statsmodels(study):
    root, maps = study
    (t, grid), (effect, _) = statistic(root, "t"), statistic(root, "effect")
    own = load_atlas().grid.with_resolution(4)
    for voxel in np.argwhere(t)[::9000]:
        fa = sample(np.moveaxis(maps, 0, -1), own, grid.to_world(voxel[None]))[0]
        fit = smf.ols("fa ~ group + site", COHORT.participants.assign(fa=fa)).fit()
        assert t[*voxel] == pytest.approx(fit.tvalues["group[T.patient]"], abs=2e-3)
        assert effect[*voxel] == pytest.approx(fit.params["group[T.patient]"], abs=1e-4)


def test_the_planted_loss_is_found_where_it_lies(study):
    (p, grid), root = statistic(study[0], "p"), study[0]
    distance = np.linalg.norm(grid.points() - CENTRE, axis=-1)
    assert np.mean(p[distance < RADIUS - 3] < 0.05) > 0.9
    assert p[distance > RADIUS + 10].min() > 0.05 and p[0, 0, 0] == 1
    peak = pd.read_csv(root / "out/group/model_clusters.tsv", sep="\t").iloc[0]
    assert np.linalg.norm(peak[["x", "y", "z"]] - CENTRE) < RADIUS
    assert peak.grid == "acquired" and peak.estimate == pytest.approx(-0.15, abs=0.04)
    sidecar = json.loads(next(root.glob("out/group/voxelwise/*stat-p*.json")).read_text())
    assert (sidecar["Term"], sidecar["Grid"]) == ("group[T.patient]", "acquired")


def test_the_report_has_the_findings_the_methods_and_vector_figures(study):
    page = (study[0] / "out/group.html").read_text()
    assert "on FA, acquired grid" in page and "18 scans of 18 people from 2 sites" in page
    assert "Smith 2009" in page and "Smith SM, Nichols TE (2009)" in page
    assert "Johnson" not in page and "is inferred" not in page
    (drawing,) = study[0].glob("out/group/figures/desc-voxels*.svg")
    words = " ".join(ElementTree.parse(drawing).getroot().itertext())
    assert any(f"z = {z} mm" in words for z in range(22, 39))


def test_what_cannot_be_tested_is_refused_and_the_maps_stay_until_replaced(study, capsys):
    root = study[0]
    assert group(root, *FLAGS, "md") == 65
    assert "needs each scan's map of md" in " ".join(capsys.readouterr().err.split())
    for flags in (["--voxelwise", "fa"], [*FLAGS, "colour"], [*FLAGS, "fa", "--permutations", 0]):
        with pytest.raises(SystemExit):
            group(root, *flags)
    assert len(list(root.glob("out/group/voxelwise/*"))) == 6
    assert group(root) == 0
    assert not [*root.glob("out/group/voxelwise/*"), *root.glob("out/group/figures/*voxels*")]
