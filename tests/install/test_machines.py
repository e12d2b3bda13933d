"""A machine that cannot be served is told so before anything is made or fetched."""

import platform
import subprocess
import sys

import pytest

from containers import install
from containers.install import CHECKOUT, InstallError


def pretend(monkeypatch, system, machine, library="", release=""):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(platform, "libc_ver", lambda: (library, release))
    monkeypatch.setattr(platform, "mac_ver", lambda: (release, (), machine))
    monkeypatch.setattr(install.Environment, "create", lambda _: pytest.fail("not refused"))


@pytest.mark.parametrize(
    ("machine", "found"),
    [
        (("Darwin", "x86_64", "", "15.1"), "Intel Mac"),
        (("Darwin", "arm64", "", "13.6.1"), "macOS 13.6.1"),
        (("Windows", "AMD64"), "WSL"),
        (("Linux", "x86_64"), "musl"),
        (("Linux", "x86_64", "glibc", "2.17"), "glibc 2.17"),
        (("Linux", "ppc64le", "glibc", "2.36"), "ppc64le"),
    ],
)
def test_an_unsupported_system_is_named(monkeypatch, tmp_path, machine, found):
    pretend(monkeypatch, *machine)
    with pytest.raises(InstallError, match=f"needs Linux .* This is .*{found}"):
        install.install(str(tmp_path))


@pytest.mark.parametrize(
    "machine",
    [
        ("Darwin", "arm64", "", "14.0"),
        ("Darwin", "arm64", "", "26.1"),
        ("Linux", "aarch64", "glibc", "2.28"),
    ],
)
def test_a_supported_system_passes(monkeypatch, machine):
    pretend(monkeypatch, *machine)
    install.check_machine()


def test_a_python_without_ensurepip_is_told_the_package(monkeypatch, tmp_path):
    pretend(monkeypatch, "Linux", "x86_64", "glibc", "2.36")
    monkeypatch.setattr(install, "find_spec", lambda name: name != "ensurepip")
    with pytest.raises(InstallError, match=r"apt install python3\.\d+-venv"):
        install.install(str(tmp_path))


@pytest.mark.parametrize("flavour", ["gpu", "cuda"])
def test_an_impossible_flavour_is_refused(monkeypatch, tmp_path, flavour):
    pretend(monkeypatch, "Darwin", "arm64", "", "15.0")
    monkeypatch.setenv("FLAVOUR", flavour)
    with pytest.raises(InstallError, match=f"FLAVOUR is {flavour}"):
        install.install(str(tmp_path))


@pytest.mark.parametrize(
    ("minor", "supported"), [(10, False), (11, True), (14, True), (15, False)]
)
def test_make_demo_names_the_pythons_that_it_needs(tmp_path, minor, supported):
    python = tmp_path / "python"
    python.write_text(f"""#!/bin/sh
case $1 in
    --version) echo Python 3.{minor}.0 ;;
    -c) exec '{sys.executable}' -Sc "import sys; sys.version_info = (3, {minor}, 0); $2" ;;
    *) echo accepted >&2; exit 1 ;;
esac
""")
    python.chmod(0o755)
    command = ["make", "demo", f"PYTHON={python}", f"VENV={tmp_path / 'venv'}"]
    run = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    refusal = f"needs Python 3.11 to 3.14, and {python} is Python 3.{minor}.0"
    assert ("accepted" if supported else refusal) in run.stderr
    assert run.returncode and not (tmp_path / "venv").exists()
