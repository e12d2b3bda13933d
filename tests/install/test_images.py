"""What reaches an image's build, and what is left of it."""

import os
import shlex
import shutil
import subprocess

from containers.install import CHECKOUT


def build_command(*variables):
    command = ["make", "--silent", "--dry-run", "image", *variables]
    return " ".join(shlex.split(subprocess.check_output(command, cwd=CHECKOUT, text=True)))


def test_files_of_this_machine_go_in_as_contexts_and_secrets(tmp_path):
    file = tmp_path / "file"
    file.touch()
    folders = [f"{name}={tmp_path}" for name in ("TORCH_WHEELS", "PIP_FIND_LINKS")]
    command = build_command(*folders, f"PIP_CERT={file}", f"PIP_CONFIG_FILE={file}")
    recipe = (CHECKOUT / "Dockerfile").read_text()
    for name in ("torch", "wheels"):
        assert f"--build-context {name}={tmp_path}" in command and f"from={name}," in recipe
    for name in ("certificate", "pip"):
        assert f"--secret id={name},src={file}" in command and f"secret,id={name}," in recipe


def test_other_values_are_only_arguments(pypi):
    command = build_command("FLAVOUR=cuda", f"TORCH_WHEELS={pypi.url}", "PIP_CERT=/mounted/ca.pem")
    assert "--build-arg FLAVOUR=cuda" in command and f"TORCH_WHEELS={pypi.url}" in command
    assert "--build-arg PIP_CERT=/mounted/ca.pem" in command
    assert "--secret" not in command and "--build-context" not in command


def test_the_build_uses_what_the_site_gave_and_trims_the_environment(tmp_path):
    shutil.copytree(CHECKOUT / "containers", tmp_path / "containers")
    (tmp_path / "install.sh").write_text("env")
    packages = "venv/lib/python3.11/site-packages"
    kept = [f"{packages}/torch/bin/torch_shm_manager", f"{packages}/numpy/testing/utils.py"]
    trimmed = [f"{packages}/torch/bin/protoc", f"{packages}/numpy/tests/test_numpy.py"]
    for name in ("site/wheels/some.whl", "site/certificate.pem", *kept, *trimmed):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("content")
    (tmp_path / "site/torch").mkdir()
    (python := tmp_path / "venv/bin/python").parent.mkdir()
    python.write_text('#!/bin/sh\necho "$@"')
    python.chmod(0o755)
    command = ["sh", "containers/build.sh", "venv", "site"]
    settings = subprocess.check_output(command, cwd=tmp_path, text=True).split()
    assert {"PIP_FIND_LINKS=site/wheels", "PIP_CERT=site/certificate.pem"} <= set(settings)
    assert "ulfdmri.algorithms.precompile" in settings
    assert "TORCH_WHEELS=site/torch" not in settings
    assert [name for name in kept + trimmed if (tmp_path / name).exists()] == kept
    assert os.access(tmp_path / "venv/isolated/ulfdmri-tool", os.X_OK)


def test_both_images_put_the_commands_on_the_default_path():
    for recipe in ("Dockerfile", "Singularity.def"):
        assert "ln -s /opt/ulfdmri/isolated/* /usr/local/bin/" in (CHECKOUT / recipe).read_text()
