import numpy as np
import pandas as pd
import pytest

from tubes import tube
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.tracts.files import read_tractogram
from ulfdmri.interfaces.store import load_tensor, save_image, save_scan, save_tensor
from ulfdmri.interfaces.tracking import Track
from ulfdmri.interfaces.tractometry import MeasureTracts

GRID = Grid.centred((25, 25, 12), 2.5)


@pytest.fixture
def step(tmp_path, monkeypatch):
    """A tube on the right, and a user's masks for it and for a twin that is absent."""
    monkeypatch.chdir(tmp_path)
    fod, mask = tube(GRID, np.array([0, 1.0, 0]), centre=(15, 0, 0))
    diffusivity = mask[..., None] * np.array([0.2, 0, 0, 1.7, 0, 0.2]) / 1000
    tensor = save_tensor(Tensor(diffusivity, 1.0 * mask), GRID)
    (tmp_path / "masks").mkdir()
    write_image(tmp_path / "masks" / "Tube_L.nii", mask[::-1], GRID.affine)
    write_image(tmp_path / "masks" / "Tube_R.nii", mask, GRID.affine)
    return Track(
        fod=save_image("fod", fod, GRID),
        mask=save_image("mask", mask, GRID),
        tensor=tensor,
        method="probabilistic",
        streamlines=60,
        extension="trx",
        random_seed=0,
        definitions=str(tmp_path / "masks"),
    )


def table(folder, **more):
    tensor, mask = folder / "tensor.arrays", folder / "mask.arrays"
    signal = load_tensor(tensor)[0].predict(ulf_gradients())
    noisy = magnitude_noise(signal, 0.05, 1, np.random.default_rng(0))
    MeasureTracts(
        bundles=folder / "bundles.pickle",
        tensor=tensor,
        acquired_tensor=tensor,
        acquired_mask=mask,
        acquired_scan=save_scan(Scan(noisy, GRID.affine, ulf_gradients())),
        **more,
    ).run()
    return pd.read_csv(folder / "desc-tracts_stats.tsv", sep="\t", keep_default_na=False)


def test_a_users_masks_give_tractograms_and_a_table(step, tmp_path):
    TemplateTransform(np.eye(4), GRID, np.zeros((*GRID.shape, 3)), 1.0).save(tmp_path / "same")
    step.run(template=tmp_path / "same")
    (path,) = tmp_path.glob("hemi-*.trx")
    assert path.name == "hemi-R_tract-Tube_track-probabilistic_tractogram.trx"
    assert "Tube L" in (tmp_path / "record.json").read_text()
    left, right = table(tmp_path, template=tmp_path / "same").itertuples()
    assert (left.hemisphere, left.streamlines, left.fa) == ("L", "n/a", "n/a")
    assert int(right.streamlines) == len(read_tractogram(path))
    assert float(right.md) == pytest.approx(0.7e-3)
    assert (left.fa_se, right.measured_in) == ("n/a", "streamlines")
    assert 0.005 < float(right.md_se) / float(right.md) < 0.05
    assert "no population map of Tube L, Tube R" in (tmp_path / "record.json").read_text()


def test_without_a_template_the_whole_brain_is_still_tracked(step, tmp_path):
    step.run()
    (path,) = tmp_path.glob("*.trx")
    assert len(read_tractogram(path)) == 60
    assert table(tmp_path)["fa"].tolist() == ["n/a", "n/a"]
