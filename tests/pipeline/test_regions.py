"""Regions, a lesion, a parcellation and microstructure through the app, on a synthetic head."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import low_field_head
from promises.surface import assert_keeps_released_outputs
from testbed.oblique_phantom import add_scan
from testbed.readers import open_everything
from ulfdmri.algorithms.dwi.adc import fit_adc
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.pipeline.cli.app import main

QUICK = [
    "--denoise",
    "none",
    "--unring",
    "none",
    "--motion-correction",
    "none",
    "--super-resolution",
    "none",
]
ONE_BUNDLE = """
[[bundle]]
name = "Callosal"
ends = [{ x = [-30, -10] }, { x = [10, 30] }]
through = [{ x = [-3, 3], y = [-40, 25], z = [5, 32] }]
"""
LOW_FIELD = {"MagneticFieldStrength": 0.064}


def table(out, name, kind):
    return pd.read_csv(out / f"{name}/dwi/{name}_{kind}.tsv", sep="\t")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, head, brain = (
        tmp_path_factory.mktemp("regions"),
        low_field_head.head(),
        low_field_head.brain(),
    )
    still = replace(TYPICAL, motion=0, direction_gain=0)
    clinical = acquire(
        head,
        still,
        0,
        protocols.clinical_gradients(),
        protocols.isocentre_grid(protocols.CLINICAL_VOXEL),
    ).scan
    add_scan(root / "bids", "sub-clinical", clinical, sidecar=LOW_FIELD)
    slab = np.s_[:, :, 14:17]
    add_scan(
        root / "bids",
        "sub-slab",
        Scan(
            clinical.data[slab],
            clinical.grid.cropped((slice(0, 82), slice(0, 93), slab[2])).affine,
            clinical.gradients,
        ),
        sidecar=LOW_FIELD,
    )
    shells = acquire(
        head,
        Effects(snr=40),
        0,
        protocols.shell_gradients(15, 1000, 2000),
        protocols.isocentre_grid(4.0),
    )
    add_scan(root / "bids", "sub-shells", shells.scan)
    (root / "masks").mkdir()
    for name in ("clinical", "shells"):
        write_image(
            root / f"masks/sub-{name}_label-lesion_mask.nii.gz",
            brain.lesions,
            low_field_head.brain_grid().affine,
        )
    grid = Grid.centred((30, 40, 30), 4.0).shifted(np.array([0, -18, 10]))
    x, y, _ = np.moveaxis(grid.points(), -1, 0)
    inside = np.linalg.norm((grid.points() - [0, -18, 10]) / [66, 84, 62], axis=-1) < 1
    write_image(
        root / "quarters.nii.gz", inside * (10.0 + 10 * (x > 0) + 100 * (y > -18)), grid.affine
    )
    (root / "quarters.tsv").write_text("index\tname\n10\tLB\n20\tRB\n110\tLF\n120\tRF\n5\tnowhere")
    common = [
        root / "bids",
        root / "out",
        "participant",
        *QUICK,
        "--lesion-masks",
        root / "masks",
        "--parcellation",
        root / "quarters.nii.gz",
    ]
    assert main([*common, "--participant-label", "clinical", "slab"]) == 0
    (root / "one.toml").write_text(ONE_BUNDLE)
    more = [
        "--fod-model",
        "csd",
        "--microstructure",
        "dki",
        "freewater",
        "noddi",
        "--streamlines",
        "3000",
        "--bundles",
        root / "one.toml",
    ]
    assert main([*common, "--participant-label", "shells", *more]) == 0
    return root / "out"


def true_adc(region):
    brain, gradients = low_field_head.brain(), protocols.clinical_gradients()
    return fit_adc(Scan(brain.signal(gradients), brain.grid.affine, gradients), region)[0][
        region
    ].mean()


def test_the_clinical_protocol_gets_its_regional_adc(study):
    adc, brain = (
        table(study, "sub-clinical", "desc-regions_stats").groupby("region").adc.mean(),
        low_field_head.brain(),
    )
    assert adc["WhiteMatter"] == pytest.approx(true_adc(brain.anatomy.white > 0.8), rel=0.05)
    assert adc.notna().all() and len(adc) > 15
    assert adc["Lesion"] == pytest.approx(true_adc(brain.lesions), rel=0.12)
    assert abs(adc["Lesion"] / adc["LesionMirror"] - 1) > 0.15


def test_a_slab_gets_no_values_and_a_warning(study):
    assert table(study, "sub-slab", "desc-regions_stats").adc.isna().all()
    assert "n/a" in (study / "sub-slab.html").read_text()


def test_the_parcellation_keeps_its_sides_and_its_labels(study):
    image = nib.load(study / "sub-shells/dwi/sub-shells_seg-quarters_dseg.nii.gz")
    labels, points = np.asarray(image.dataobj), Grid(image.shape, image.affine).points()
    assert set(np.unique(labels)) == {0, 10, 20, 110, 120}
    assert (np.sign(points[labels == 110].mean(axis=0)[:2]) == [-1, 1]).all()
    counts = table(study, "sub-shells", "seg-quarters_meas-count_relmat").set_index("region")
    assert counts.nowhere.isna().all() and counts.equals(counts.T.rename_axis("region"))
    assert counts.LB.LF > 2 * counts.LB.RF


def test_microstructure_and_the_lesion_reach_the_tables_and_the_group(study):
    tracts, regions = (
        table(study, "sub-shells", f"desc-{kind}_stats") for kind in ("tracts", "regions")
    )
    tissues = regions.groupby("region").mean(numeric_only=True)
    assert (
        tissues.odi["WhiteMatter"] < tissues.odi["GreyMatter"] and 0 <= tracts.lesion_share[0] < 1
    )
    assert tracts.freewater_fa[0] >= tracts.fa[0] and np.isfinite(tracts.mk[0])
    assert main([study.with_name("bids"), study, "group"]) == 0
    gathered = pd.read_csv(study / "group/regions.tsv", sep="\t").query("region == 'quarters:LB'")
    assert gathered.adc.notna().tolist() == [True, True, False] and gathered.ndi.count() == 1
    edges = pd.read_csv(study / "group/connectomes/seg-quarters_meas-count_edges.tsv", sep="\t")
    assert (
        edges["LB--LF"][0]
        == table(study, "sub-shells", "seg-quarters_meas-count_relmat").set_index("region").LB.LF
    )


def test_the_outputs_have_their_released_names_and_open(study, tmp_path):
    shutil.copytree(study / "sub-shells", tmp_path / "sub-shells")
    for name in ("sub-shells.html", "dataset_description.json"):
        shutil.copy(study / name, tmp_path)
    assert_keeps_released_outputs(tmp_path, "regions", "microstructure", "parcellation")
    assert open_everything(study)[".tsv"] > 15


def test_a_model_that_the_protocol_cannot_support_is_refused_at_once(study, capsys):
    command = [
        study.with_name("bids"),
        study,
        "participant",
        "--dry-run",
        "--participant-label",
        "clinical",
    ]
    assert (
        main([*command, "--microstructure", "noddi"]) == 65
        and "it needs two shells" in capsys.readouterr().err
    )
    assert (
        main([*command, "--parcellation", "Schaefer2018"]) == 65
        and "Schaefer2018:desc-" in capsys.readouterr().err
    )
