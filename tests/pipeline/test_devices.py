"""A GPU that PyTorch finds, and cannot compute on."""

import warnings

import pytest
import torch

from testbed.oblique_phantom import add_scan
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.learning.devices import choose_device
from ulfdmri.pipeline.cli import app, tool

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"


@pytest.fixture
def gpu(monkeypatch):
    """A GPU whose tensors are really on the CPU."""
    ones = torch.ones
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda *size, device=None, **more: ones(*size, **more))


@pytest.fixture
def old_gpu(gpu, monkeypatch):
    def fail(*_):
        raise RuntimeError(f"{NO_KERNEL}\nFor debugging consider passing CUDA_LAUNCH_BLOCKING=1")

    monkeypatch.setattr(torch.nn.functional, "conv3d", fail)


def test_a_gpu_that_computes_is_taken(gpu):
    assert choose_device("auto").type == choose_device("cuda").type == "cuda"


def test_auto_passes_over_a_gpu_without_kernels_and_says_so(old_gpu):
    with pytest.warns(ScanWarning, match=rf"\({NO_KERNEL}\), so the CPU is used"):
        assert choose_device("auto").type == "cpu"


def test_auto_tells_of_an_old_driver_but_not_of_an_absent_gpu(monkeypatch):
    monkeypatch.setattr(
        torch.cuda, "is_available", lambda: warnings.warn("old driver", stacklevel=1)
    )
    with pytest.warns(ScanWarning, match="old driver"):
        assert choose_device("auto").type == "cpu"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with warnings.catch_warnings(action="error"):
        assert choose_device("auto").type == "cpu"


@pytest.mark.parametrize("command", ["app", "fod", "superres", "upsample", "train"])
def test_every_command_refuses_it_when_asked_for_cuda(old_gpu, command, tmp_path, capsys):
    image, out = add_scan(tmp_path / "bids"), tmp_path / "out.nii.gz"
    main, words = {
        "app": (app.main, [tmp_path / "bids", out, "participant"]),
        "train": (tool.main, ["train", "shd", out.with_name("w.safetensors"), "--synthetic", 1]),
    }.get(command, (tool.main, [command, image, out]))
    assert main([*words, "--device", "cuda"]) == 65
    assert NO_KERNEL in capsys.readouterr().err and not out.exists()
