"""Which PyTorch is installed, by a real pip from made-up indexes."""

import platform
import venv
from pathlib import Path

import pip
import pytest

from containers import install
from containers.install import Environment, InstallError, choose_torch, install_torch

CPU, PLAIN, CUDA = "2.13.0+cpu", "2.13.0", "2.13.0+cu130"


@pytest.fixture(autouse=True)
def cpu_index(new_index, pypi, monkeypatch):
    """The world as Linux sees it: PyPI's build needs CUDA, and PyTorch's index has the other."""
    pypi.add_torch(PLAIN, cuda="13.0")
    index = new_index("cpu")
    monkeypatch.setattr(install, "CPU_INDEX", index.url)
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    return index


@pytest.fixture
def environment(tmp_path):
    """It borrows this pip, which is much quicker than installing one."""
    folder = tmp_path / "venv"
    venv.create(folder, symlinks=True)
    (next(folder.glob("lib/*/site-packages")) / "pip").symlink_to(Path(pip.__file__).parent)
    (folder / "bin/pip").touch()
    (tmp_path / "pins.txt").write_text(f"torch=={PLAIN}\n")
    return Environment(folder, tmp_path / "pins.txt")


def test_the_default_is_the_cpu_index_and_cuda_comes_only_when_asked(environment, pypi, cpu_index):
    cpu_index.add_torch(CPU)
    install_torch(environment, "", "")
    assert environment.torch_flavour() == "cpu" and not pypi.fetched
    install_torch(environment, "cuda", "")
    assert environment.torch_flavour() == "cuda"
    install_torch(environment, "", "")
    assert environment.torch_flavour() == "cuda" and len(pypi.fetched + cpu_index.fetched) == 2


def test_a_cpu_build_that_pip_finds_is_taken(environment, new_index, monkeypatch):
    site = new_index("site").add_torch(CPU).add_torch(CUDA, cuda="13.0")
    monkeypatch.setenv("PIP_FIND_LINKS", str(site.folder / "torch"))
    assert choose_torch(environment, "", "") == [f"torch==={CPU}"]


def test_cuda_is_no_fallback_when_the_cpu_index_fails(environment, pypi, new_index, monkeypatch):
    older = new_index("older").add_torch("2.12.0+cpu")
    monkeypatch.setenv("PIP_EXTRA_INDEX_URL", f"{pypi.url} {older.url}")
    with pytest.raises(InstallError, match="Set TORCH_WHEELS"):
        install_torch(environment, "", "")
    assert not pypi.fetched


def test_a_named_cuda_index_is_used_unless_the_flavour_is_cpu(environment, new_index):
    named = new_index("named").add_torch(CUDA, cuda="13.0")
    with pytest.raises(InstallError, match="pip found a cuda build of PyTorch"):
        install_torch(environment, "cpu", named.url)
    assert not named.fetched
    install_torch(environment, "", named.url)
    assert environment.torch_flavour() == "cuda" and named.fetched


def test_an_unlabelled_cuda_build_in_a_named_folder_is_refused_and_removed(environment, pypi):
    with pytest.raises(InstallError, match="pip found a cuda build of PyTorch"):
        install_torch(environment, "cpu", str(pypi.folder / "torch"))
    assert environment.torch_flavour() is None


def test_cuda_is_refused_where_there_is_only_a_cpu_build(environment, cpu_index):
    with pytest.raises(InstallError, match="pip found a cpu build of PyTorch"):
        choose_torch(environment, "cuda", cpu_index.add_torch(CPU).url)


@pytest.mark.parametrize(("system", "flavour"), [("Linux", "any"), ("Darwin", "")])
def test_pip_chooses_on_a_mac_and_for_any_flavour(environment, monkeypatch, system, flavour):
    monkeypatch.setattr(platform, "system", lambda: system)
    assert choose_torch(environment, flavour, "") == ["torch"]
