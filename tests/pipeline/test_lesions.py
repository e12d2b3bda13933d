"""Finding lesions through the app, in simulated clinical scans and in a real patient."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from testbed.oblique_phantom import add_scan
from ulfdmri import load_results, run_app
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.heads import brain_centre
from ulfdmri.algorithms.simulate.low_field import low_field_synthetic_brain, whole_head
from ulfdmri.algorithms.simulate.patients import Patient
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

#: A large ball in the right corona radiata, and a small one in the left occipital lobe.
BALLS = ((28, -18, 30), 16), ((-26, -72, 8), 10)


def marked(out, name):
    return nib.load(out / f"{name}/dwi/{name}_label-lesion_mask.nii.gz").get_fdata() > 0


def lesions(out, name):
    return pd.read_csv(out / f"{name}/dwi/{name}_desc-lesions_stats.tsv", sep="\t")


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """The output folder, and the true masks of the two balls and then of their mirror images."""
    root, contrast = tmp_path_factory.mktemp("ward"), low_field_contrast()
    brain = low_field_synthetic_brain(8, contrast, 2.5)
    well = Patient.of(brain, brain.anatomy.mni)
    balls = [np.linalg.norm(well.mni - centre, axis=-1) < radius for centre, radius in BALLS]
    balls += [np.linalg.norm(well.mni * [-1, 1, 1] - at, axis=-1) < size for at, size in BALLS]
    grid = protocols.isocentre_grid(protocols.CLINICAL_VOXEL).shifted(brain_centre(brain))
    given = replace(TYPICAL, motion=0), 0, protocols.clinical_gradients(), grid
    well, ill = (
        acquire(whole_head(head, contrast), *given).scan
        for head in (well, well.with_restriction(balls[0] | balls[1], 0.55))
    )
    for name, scan in {"sub-well": well, "sub-ill": ill, "sub-drawn": ill}.items():
        add_scan(root / "bids", name, scan, sidecar={"MagneticFieldStrength": 0.064})
    (root / "masks").mkdir()
    write_image(root / "masks/sub-drawn_label-lesion_mask.nii.gz", balls[1], brain.grid.affine)
    flags = ["--find-lesions", "--lesion-masks", root / "masks"]
    flags += ["--motion-correction", "none", "--super-resolution", "none"]
    assert run_app([root / "bids", root / "out", "participant", *flags]) == 0
    return root / "out", [sample(ball, brain.grid, grid.points()) > 0.5 for ball in balls], grid


def test_each_lesion_has_its_side_its_volume_its_ratio_and_its_tracts(ward):
    out, balls, grid = ward
    found, true, table = marked(out, "sub-ill"), balls[0] | balls[1], lesions(out, "sub-ill")
    assert 2 * np.sum(found & true) / (found.sum() + true.sum()) > 0.8
    assert table.hemisphere.tolist() == ["R", "L"]
    volumes = [ball.sum() * grid.voxel_volume for ball in balls[:2]]
    np.testing.assert_allclose(table.volume_mm3, volumes, rtol=0.25)
    # The magnet's shading is in both ADCs.
    adc = nib.load(out / "sub-ill/dwi/sub-ill_model-adc_param-adc_dwimap.nii.gz").get_fdata()
    ratios = [adc[own].mean() / adc[other].mean() for own, other in (balls[::2], balls[1::2])]
    np.testing.assert_allclose(table.adc_ratio, ratios, atol=0.08)
    assert "CorticospinalTract R" in table.tracts[0] and " L" not in table.tracts[0]
    assert "Corticospinal" not in table.tracts[1]
    regions = load_results(out).regions.set_index(["scan", "region"]).volume_mm3.sort_index()
    assert regions["sub-ill", "Lesion"].item() == pytest.approx(table.volume_mm3.sum())


def test_the_report_opens_on_the_lesion_and_says_that_it_is_no_diagnosis(ward):
    top = (ward[0] / "sub-ill.html").read_text().partition("<section")[0]
    assert 'alt="Lesions"' in top and "ADC over its mirror" in top and "no diagnosis" in top
    assert "left out of registration" in (ward[0] / "sub-ill.html").read_text()


def test_a_healthy_head_has_an_empty_mask_and_an_empty_table(ward):
    table = lesions(ward[0], "sub-well")
    assert not marked(ward[0], "sub-well").any() and table.empty
    assert " ".join(table) == "lesion hemisphere volume_mm3 adc adc_ratio tracts"


def test_a_scan_s_own_mask_wins(ward):
    assert lesions(ward[0], "sub-drawn").hemisphere.tolist() == ["L"]
    assert not list(ward[0].glob("sub-drawn/dwi/*label-lesion*"))
