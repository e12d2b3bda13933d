import numpy as np
import pytest

from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.learning.checkpoints import Checkpoint
from ulfdmri.algorithms.learning.optimisers import Muon
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.superres.diffsr import configurations, training
from ulfdmri.algorithms.superres.diffsr.configurations import FORMAT
from ulfdmri.pipeline.cli.tool import main


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two balls of tissue with an MD of 0.8e-3."""
    root, grid, gradients = (
        tmp_path_factory.mktemp("study"),
        Grid.centred((24,) * 3, 3.5),
        ulf_gradients(),
    )
    ball = np.linalg.norm(grid.points(), axis=-1) < 32
    rates = 0.5e-3 + 0.9e-3 * (gradients.directions @ [0.6, 0, 0.8]) ** 2
    signal = 100 * ball[..., None] * np.exp(-gradients.bvals * rates)
    (root / "dataset_description.json").write_text('{"Name": "Balls", "BIDSVersion": "1.10.0"}')
    for seed, name in enumerate(("sub-a", "sub-b")):
        (root / name / "dwi").mkdir(parents=True)
        noisy = magnitude_noise(signal, 3, 1, np.random.default_rng(seed))
        write_scan(Scan(noisy, grid.affine, gradients), root / name / "dwi" / f"{name}_dwi.nii.gz")
    return root


@pytest.fixture
def train(study, monkeypatch):
    """Runs a short training of a tiny network."""
    compact = configurations.CONFIGURATIONS["compact"]
    # In uniform balls, the losses on MD and FA are mostly noise. A test of the network has those.
    losses = configurations.LossWeights()
    tiny = configurations.Configuration(
        configurations.Architecture((16, 16), 2, patch=6), losses, compact.schedule
    )
    monkeypatch.setitem(configurations.CONFIGURATIONS, "compact", tiny)
    monkeypatch.setattr(training, "_VALIDATION_VOXELS", 3 * 6**3)
    cohort = ["--bids-dir", study, "--validation-label", "b", "--steps", 42, "--nprocs", 1]
    return lambda out, *flags: main(["train", "diffsr", out, *cohort, *flags])


def test_superres_writes_a_fine_series_with_the_true_md(study, tmp_path, capsys):
    assert main(["superres", study / "sub-a/dwi/sub-a_dwi.nii.gz", tmp_path / "out.nii.gz"]) == 0
    assert "Method: diffsr" in capsys.readouterr().out
    fine = read_scan(tmp_path / "out.nii.gz")
    np.testing.assert_allclose(fine.grid.voxel_size, 2)
    core = np.linalg.norm(fine.grid.points(), axis=-1) < 20
    tensor = fit_tensor(fine, core)
    assert tensor.md[core].mean() == pytest.approx(0.8e-3, rel=0.04)
    assert np.abs(tensor.v1[core] @ [0.6, 0, 0.8]).mean() > 0.99


@pytest.mark.parametrize("flags", [["--resolution", 5], ["--diffsr-weights", __file__]])
def test_superres_refuses_bad_input_and_writes_nothing(study, tmp_path, flags):
    scan = study / "sub-a/dwi/sub-a_dwi.nii.gz"
    assert main(["superres", scan, tmp_path / "out.nii.gz", *flags]) == 65
    assert not any(tmp_path.iterdir())


def test_training_learns_resumes_exactly_and_gives_usable_weights(
    train, study, tmp_path, monkeypatch, capsys
):
    whole, broken = tmp_path / "whole.safetensors", tmp_path / "broken.safetensors"
    assert train(whole, "--checkpoint-every", 6) == 0
    details = FORMAT.read(whole)[0].details
    assert (details["cohort"], details["held_out"]) == (["sub-a"], ["sub-b"])
    assert details["history"][-1]["validation"] < details["history"][0]["validation"]

    def save_and_stop(self, history, save=Checkpoint.save):
        save(self, history)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        assert train(broken, "--checkpoint-every", 6) != 0
    assert "Interrupted. Add --resume" in capsys.readouterr().err
    assert train(broken) == 65
    assert train(broken, "--checkpoint-every", 6, "--resume") == 0
    assert broken.read_bytes() == whole.read_bytes()
    assert set(tmp_path.iterdir()) == {whole, broken}

    scan, out = study / "sub-b/dwi/sub-b_dwi.nii.gz", tmp_path / "out.nii.gz"
    assert main(["superres", scan, out, "--diffsr-weights", whole]) == 0

    assert train(whole, "--start-from", whole) == 65
    assert train(broken, "--start-from", whole, "--steps", 1) == 0
    first = FORMAT.read(broken)[0].details["history"][0]
    assert first["validation"] == pytest.approx(details["history"][-1]["validation"])


@pytest.mark.parametrize(
    ("warm_up", "decay", "shares"), [(0, 0, [1, 1, 1, 1]), (0.5, 0.5, [0.1, 0.55, 1, 0.5])]
)
def test_the_flags_set_the_rate_of_each_step(train, tmp_path, monkeypatch, warm_up, decay, shares):
    rates = []
    monkeypatch.setattr(Muon, "step", lambda self: rates.append(self.param_groups[0]["lr"]))
    flags = "--steps", 4, "--learning-rate", 1e-3, "--warm-up", warm_up, "--decay", decay
    assert train(tmp_path / "weights.safetensors", *flags) == 0
    np.testing.assert_allclose(rates, 1e-3 * np.array(shares))


def test_average_saves_the_mean_of_the_steps_weights(train, tmp_path):
    def weights(name, *flags):
        path = tmp_path / f"{name}.safetensors"
        assert train(path, "--warm-up", 0, "--decay", 0, *flags) == 0
        return np.concatenate([a.ravel() for _, a in sorted(FORMAT.read(path)[0].arrays.items())])

    first, second = (weights(steps, "--steps", steps) for steps in (1, 2))
    assert np.abs(second - first).max() > 1e-4
    mean = weights("mean", "--steps", 2, "--average")
    np.testing.assert_allclose(mean, (first + 3 * second) / 4, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("weights.pt", [], ".safetensors"),
        ("weights.safetensors", ["--exclude", "c"], "no chosen scan"),
        ("weights.safetensors", ["--exclude", "a"], "nothing to learn from"),
    ],
)
def test_training_refuses_before_it_starts(train, tmp_path, capsys, name, flags, cause):
    assert train(tmp_path / name, *flags) == 65
    assert cause in capsys.readouterr().err
