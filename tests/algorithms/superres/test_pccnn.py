import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.oblique_phantom import AXIS_ORDERS, add_scan, fsl_vectors, phantom, store
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, farthest_point_sampling, hemisphere
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.learning.loop import seeded
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.simulate.tangles import random_crossings
from ulfdmri.algorithms.superres.methods import UPSAMPLING
from ulfdmri.algorithms.superres.pccnn import inference, training
from ulfdmri.algorithms.superres.pccnn.configurations import CONFIGURATIONS, FORMAT, VARIANTS
from ulfdmri.algorithms.superres.pccnn.examples import real_example
from ulfdmri.algorithms.superres.pccnn.inputs import Shell
from ulfdmri.algorithms.superres.pccnn.layers import Pairs, PCConv, fourier_features
from ulfdmri.algorithms.superres.pccnn.network import PCCNN
from ulfdmri.pipeline.cli.tool import main

TISSUE = random_crossings(12, np.random.default_rng(3))
MASK = np.ones((12, 12, 12), bool)
TARGET = shell_gradients(14, 1000)[1:]
pccnn, harmonics = UPSAMPLING.methods["pccnn"], UPSAMPLING.methods["sh"]


def scanned(directions):
    table = shell_gradients(directions, 1000)
    noisy = magnitude_noise(TISSUE.signal(table), 0.05, 1, np.random.default_rng(0))
    return Scan(noisy, np.eye(4), table)


def axes(count):
    return torch.from_numpy(hemisphere(count).astype("f4"))


def test_fourier_features_are_equation_4():
    found = fourier_features(torch.tensor([[0.25]]), 2)
    np.testing.assert_allclose(found[0], [0.5**0.5, 0.5**0.5, 1, 0], atol=1e-6)


def test_kernels_take_the_nearest_directions_within_reach():
    angles = axis_angle(hemisphere(7)[:, None], hemisphere(30))
    nearest = Pairs.of(axes(7), -axes(30), torch.zeros(1), 5, np.pi)
    np.testing.assert_allclose(nearest.angles.rad2deg(), angles, atol=0.05)
    np.testing.assert_array_equal(nearest.shares > 0, angles.argsort().argsort() < 5)
    masked = Pairs.of(axes(7), axes(30), torch.zeros(1), 30, np.radians(40))
    np.testing.assert_array_equal(masked.shares > 0, angles <= 40)


@torch.no_grad()
def test_the_factorised_layer_equals_the_whole_kernel():
    layer = seeded(lambda: PCConv((2, 3), True, 1, (8, 8), 2), 0)
    kernel = layer.kernel(Pairs.of(axes(4), axes(6), torch.zeros(1), 20, np.pi))
    image = torch.rand(2, 6, 3, 4, 5)
    whole = torch.einsum(
        "kc,coi,cx,cy,cz->kocixyz", layer.projection.weight, kernel.angular, *kernel.taps.unbind(1)
    )
    padded = torch.nn.functional.pad(image, (1,) * 6, mode="replicate").flatten(0, 1)
    expected = torch.nn.functional.conv3d(padded, whole.reshape(12, 12, 3, 3, 3))
    expected = expected.view(3, 4, 3, 4, 5) + layer.projection.bias.view(3, 1, 1, 1, 1)
    torch.testing.assert_close(layer(image, kernel), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("variant", VARIANTS)
@torch.no_grad()
def test_each_variant_is_told_only_its_own_coordinates(variant):
    network = PCCNN(replace(CONFIGURATIONS["compact"].architecture, variant=variant))

    def kernel(b_values=(1000.0, 2000.0), position=0.0):
        tables = {"given_directions": axes(6), "wanted_directions": axes(8)}
        tables |= {"b_values": torch.tensor(b_values), "position": torch.full((3,), position)}
        return network.kernels(tables)[network.move.branches[0]].angular

    assert torch.allclose(kernel(), kernel(b_values=(2000.0, 3000.0))) == ("bv" not in variant)
    assert torch.allclose(kernel(), kernel(position=0.3)) == ("sp" not in variant)


@torch.no_grad()
def test_the_papers_network_has_the_papers_size_and_predicts_as_it_is_trained():
    network = seeded(lambda: PCCNN(CONFIGURATIONS["paper"].architecture), 0)
    assert 0.5e6 < sum(parameter.numel() for parameter in network.parameters()) < 1.1e6
    network.last += 1
    scan, box = scanned(6).select(np.s_[1:]), np.s_[:3, :3, :3]
    shell = Shell.of(scan.data, scan.data[..., 0], scan.gradients, MASK).within(box)
    table = shell_gradients(45, 1000)[1:]
    found = inference.corrections(network, shell, MASK[box], table)
    assert found.std(axis=-1).min() > 1e-3

    groups = inference.target_groups(table.directions, 20)
    assert [len(set(group)) for group in groups] == [20, 20, 5]
    assert set(np.concatenate(groups)) == set(range(45))
    wanted = inference.filled_up(table[groups[-1]], 20)
    assert len(wanted) == 20
    example = shell.channels(wanted) | shell.tables(wanted, np.zeros(3))
    example = {name: torch.as_tensor(array) for name, array in example.items()}
    trained = network(example["given"], example["wanted"], network.kernels(example))
    np.testing.assert_allclose(found[..., groups[-1]], trained[:5].permute(1, 2, 3, 0), atol=1e-4)


@torch.no_grad()
def test_a_sparse_real_scan_gives_the_papers_network_20_targets_in_training_and_in_use():
    network = seeded(lambda: PCCNN(CONFIGURATIONS["paper"].architecture), 0)
    scan, box, inputs = scanned(9), np.s_[:3, :3, :3], []
    patch = scan.with_data(scan.data[box])
    example = real_example(patch, MASK[box], np.zeros(3), np.random.default_rng(0), 20)
    wanted = example["wanted_directions"]
    assert len(example["truth"]) <= 3 and len(wanted) == 20
    assert np.sort(axis_angle(wanted[:, None], wanted))[:, 1].min() > 15

    for block in network.encoder[0], network.decoder[0]:
        block.register_forward_pre_hook(lambda block, given: inputs.append(given[0]))
    training.losses(network, {name: torch.as_tensor(array) for name, array in example.items()})
    shell = Shell.of(patch.data[..., 1:], patch.data[..., 0], patch.gradients[1:], MASK[box])
    assert inference.corrections(network, shell, MASK[box], TARGET[:2]).shape == (3, 3, 3, 2)
    assert [image.shape[1] for image in inputs[1::2]] == [20, 20]
    # The ReLUs after the stem and after the move to the targets.
    assert all(image.min() == 0 for image in inputs)


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1), st.sampled_from([6, 13, 26]))
def test_order_and_sign_of_the_directions_do_not_matter(seed, count):
    scan, rng = scanned(count), np.random.default_rng(seed)
    order = rng.permutation(count + 1)
    signs = rng.choice([-1, 1], (count + 1, 1))
    table = Gradients(scan.gradients.bvals[order], signs * scan.gradients.directions[order])
    shuffled = Scan(7 * scan.data[..., order], scan.affine, table)
    found = pccnn(shuffled, MASK, TARGET[[9, 2]]).data / 7
    np.testing.assert_allclose(found, pccnn(scan, MASK, TARGET).data[..., [9, 2]], atol=1e-3)


def test_tiles_leave_no_seam(monkeypatch):
    scan = scanned(6)
    scan, mask = scan.with_data(np.concatenate([scan.data] * 3)), np.concatenate([MASK] * 3)
    whole = pccnn(scan, mask, TARGET).data
    monkeypatch.setattr(inference, "_TILE_VALUES", 1)
    np.testing.assert_allclose(pccnn(scan, mask, TARGET).data, whole, atol=1e-4)


@pytest.mark.parametrize("count", [6, 9, 32])
def test_the_shipped_weights_beat_harmonics(count):
    ours, baseline = (
        np.abs(method(scanned(count), MASK, TARGET).data - TISSUE.signal(TARGET)).mean()
        for method in (pccnn, harmonics)
    )
    assert ours < 0.85 * baseline


def test_another_shell_is_predicted_with_a_warning():
    table = shell_gradients(10, 2500)[1:]
    with pytest.warns(ScanWarning, match="mostly in simulation"):
        found, true = pccnn(scanned(9), MASK, table).data, TISSUE.signal(table)
    assert np.abs(found - true).mean() < 0.2 * true.mean()


def test_furthest_points_are_spread():
    chosen = hemisphere(90)[farthest_point_sampling(hemisphere(90), 6, np.random.default_rng(0))]
    assert axis_angle(chosen[:, None], chosen)[np.triu_indices(6, 1)].min() > 40


@pytest.fixture
def files(tmp_path):
    """A scan in an awkward axis order, and a table of a new, a b0 and a measured direction."""
    scan = phantom(tilted=True)[0]
    image = store(scan, tmp_path / "dwi.nii", AXIS_ORDERS[29])
    wanted = np.array(
        [
            phantom(20, tilted=True)[0].gradients.directions[5],
            [0, 0, 0],
            -scan.gradients.directions[3],
        ]
    )
    np.savetxt(tmp_path / "new.bvec", fsl_vectors(wanted, read_scan(image).affine))
    (tmp_path / "new.bval").write_text("1000 0 1000")
    return image, "--bval", tmp_path / "new.bval", "--bvec", tmp_path / "new.bvec"


@pytest.mark.parametrize("method", ["pccnn", "sh"])
def test_the_command_writes_the_tables_volumes_in_order(files, tmp_path, method):
    assert main(["upsample", files[0], tmp_path / "out.nii", *files[1:], "--method", method]) == 0
    given, found = read_scan(files[0]), read_scan(tmp_path / "out.nii").data
    true = read_scan(store(phantom(20, tilted=True)[0], tmp_path / "true.nii", AXIS_ORDERS[29]))
    inside = given.mean_b0 > 0
    assert np.abs(found[..., 0] / true.data[..., 5].clip(1) - 1)[inside].mean() < 0.06
    np.testing.assert_array_equal(found[..., 1:], given.data[..., [0, 3]])
    assert json.loads((tmp_path / "out.json").read_text())["PredictedVolumes"] == [0]


def test_the_command_refuses_what_it_cannot_do(files, tmp_path, capsys):
    assert main(["upsample", files[0], tmp_path / "new.nii", *files[1:]]) == 65
    files[2].write_text("2000 0 1000")
    assert main(["upsample", files[0], tmp_path / "out.nii", *files[1:], "--method", "sh"]) == 65
    assert "cannot predict b=2000" in capsys.readouterr().err and not list(tmp_path.glob("out*"))


def test_training_lowers_the_error_below_the_first_guess(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_VALIDATION_EXAMPLES", 4)
    for label in "ab":
        add_scan(tmp_path / "bids", f"sub-{label}", phantom(noise=80)[0])
    flags = ["--bids-dir", tmp_path / "bids", "--validation-label", "b", "--variant", "bv-sp"]
    weights = tmp_path / "own.safetensors"
    assert main(["train", "pccnn", weights, *flags, "--steps", 25, "--nprocs", 1]) == 0
    saved, architecture = FORMAT.read(weights)
    first, *_, last = saved.details["history"]
    assert architecture.variant == "bv-sp" and last["validation"] < first["validation"]
