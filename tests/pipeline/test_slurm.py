import os
import re
import shutil
import subprocess
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from testbed.oblique_phantom import PLAIN, add_scan, assert_true_maps, beside
from ulfdmri.algorithms.fod.shd.configurations import CONFIGURATIONS, FORMAT
from ulfdmri.algorithms.fod.shd.network import SHD
from ulfdmri.algorithms.learning.weights import Weights
from ulfdmri.pipeline.cli.app import parse
from ulfdmri.pipeline.cli.tool import main
from ulfdmri.pipeline.console.terminal import Terminal
from ulfdmri.pipeline.execution.resources import gigabytes_needed
from ulfdmri.pipeline.execution.sbatch_options import SbatchOptions
from ulfdmri.pipeline.execution.singularity import singularity_command
from ulfdmri.pipeline.execution.slurm import Batch
from ulfdmri.pipeline.participant.level import plan_jobs


@pytest.fixture
def study(tmp_path):
    root = tmp_path / "my study's folder"
    for label in "ab":
        add_scan(root / "bids", f"sub-{label}")
    return root


def latest(study, script):
    return max((study / "out/slurm").glob(f"*/{script}"), key=os.path.getmtime)


def with_stand_in(folder, name, script):
    """An environment in which a command is a shell script."""
    (folder / name).write_text(f"#!/bin/bash\n{script}\n")
    (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": "1"}


def test_a_task_does_its_subject_and_only_the_rest_is_submitted_again(study):
    command = ["slurm", study / "bids", study / "out", "--sbatch=--partition=short", *PLAIN]
    assert main(command) == 0
    assert "#SBATCH --partition=short" in latest(study, "participant.sh").read_text()
    subprocess.run(
        ["bash", latest(study, "participant.sh")],
        check=True,
        env=os.environ | {"SLURM_ARRAY_TASK_ID": "1"},
    )
    assert_true_maps(study / "out", "sub-b")
    assert main(command) == 0
    assert "subjects=(sub-a)\n" in latest(study, "participant.sh").read_text()


def test_only_weights_of_the_papers_size_ask_for_more_time_and_memory(study, tmp_path):
    def asked(*flags):
        assert main(["slurm", study / "bids", study / "out", "--fod-model", "shd", *flags]) == 0
        script = latest(study, "participant.sh").read_text()
        return np.array([re.search(rf"--{key}=(\d+)", script)[1] for key in ("mem", "time")], int)

    for name, configuration in CONFIGURATIONS.items():
        architecture = configuration.architecture
        state = SHD(architecture).state_dict()
        weights = Weights.of(FORMAT.label, state, architecture=asdict(architecture))
        weights.save(tmp_path / f"{name}.safetensors")
    usual = asked()
    assert (asked("--shd-weights", tmp_path / "compact.safetensors") == usual).all()
    assert (asked("--shd-weights", tmp_path / "paper.safetensors") > usual).all()


def test_diffsr_is_allowed_its_memory_for_each_voxel(study):
    def needed(method):
        flags = "--super-resolution", method, "--output-resolution", 1.5
        args = parse([study / "bids", study / "out", "participant", *flags])
        plan = plan_jobs(args, Terminal()).jobs[0].plan
        return gigabytes_needed(plan) * 2**30 / np.prod(plan.protocol.grid.shape)

    assert 1300 < needed("diffsr") - needed("cubic") < 2000


def test_singularity_gets_the_folders_and_the_flags(study, tmp_path):
    (tmp_path / "image.sif").touch()
    flags = ["--singularity", tmp_path / "image.sif", "--streamlines", "77", "--nprocs", "3"]
    assert main(["slurm", study / "bids", study / "out", *flags]) == 0
    environment = with_stand_in(tmp_path, "singularity", 'printf "%s\\n" "$@"')
    words = subprocess.check_output(
        ["bash", latest(study, "participant.sh")], env=environment, text=True
    ).splitlines()
    assert f"{study}/bids:{study}/bids:ro" in words and f"{study}/out:{study}/out:rw" in words
    args = parse(words[words.index(str(tmp_path / "image.sif")) + 1 :])
    assert (args.participant_label, args.streamlines, args.nprocs) == (["sub-b"], 77, 3)


def words_for_singularity(study, *flags):
    (study / "image.sif").touch()
    flags = ["--singularity", study / "image.sif", *flags]
    assert main(["slurm", study / "bids", study / "out", *flags]) == 0
    script = 'printf "%s\\n" "$@" "gpus:${SINGULARITYENV_CUDA_VISIBLE_DEVICES-}"'
    environment = with_stand_in(study, "singularity", script) | {"CUDA_VISIBLE_DEVICES": "3"}
    command = ["bash", latest(study, "participant.sh")]
    return subprocess.check_output(command, env=environment, text=True).splitlines()


def binds(words):
    return {Path(word.split(":")[0]): word[-2:] for word in words if word[-3:] in (":ro", ":rw")}


@pytest.mark.parametrize("flag", ["--device=cuda", "--sbatch=--gres=gpu:a100:1"])
def test_a_gpu_is_passed_in_and_not_looked_for_here(study, flag):
    words = words_for_singularity(study, flag)
    assert "--nv" in words and "gpus:3" in words


def test_which_options_ask_for_a_gpu(monkeypatch):
    for option in ("--gpus=1", "-G 1", "--gpus-per-node v100:2", "-p gpu --gres=tmp:1G,gpu"):
        assert SbatchOptions([option]).gpu
    assert not SbatchOptions(["--gres=lscratch:10", "--partition=gpu"]).gpu
    monkeypatch.setenv("SBATCH_GRES", "gpu:1")
    assert SbatchOptions([]).gpu


def test_every_file_is_bound_wherever_it_really_lies(study, monkeypatch):
    folders = [study / name for name in ("tables", "bundles", "masks", "store", "moved", "here")]
    for folder in folders:
        folder.mkdir()
    image = study / "bids/sub-a/dwi/sub-a_dwi.nii.gz"
    tables = [shutil.copy(beside(image, end), study / "tables") for end in (".bval", ".bvec")]
    (study / "bundles/b.toml").write_text(
        '[[bundle]]\nname = "Mine"\nthrough = { mask = "../masks/m.nii" }'
    )
    nib.Nifti1Image(np.ones((3, 3, 3), np.uint8), np.eye(4)).to_filename(study / "store/m.nii")
    (study / "masks/m.nii").symlink_to("../store/m.nii")
    image.symlink_to(image.rename(study / "moved" / image.name))
    monkeypatch.chdir(study / "here")
    flags = "--angular-upsampling", "sh", "--bundles=../bundles/b.toml", "--upsampling-table"
    words = words_for_singularity(study, *flags, *tables)
    assert binds(words) == dict.fromkeys([study / "bids", *folders], "ro") | {study / "out": "rw"}
    assert words[words.index("--pwd") + 1] == str(study / "here")


def test_binds_stay_few_and_leave_the_output_writable(tmp_path):
    for folder in ("bids", "out/group", "templates", *(f"store/{n}" for n in range(99))):
        (tmp_path / folder).mkdir(parents=True)
    for number in range(99):
        (tmp_path / f"bids/sub-{number}").symlink_to(tmp_path / f"store/{number}")
    (model := tmp_path / "out/group/model.json").touch()
    read, write = [tmp_path / "bids", model], [tmp_path / "out"]
    words = singularity_command(Path("image"), read, write, templates=tmp_path / "templates")
    found = {path.name: mode for path, mode in binds(words).items()}
    assert found == {"bids": "ro", "store": "ro", "templates": "ro", "out": "rw"}
    assert f"TEMPLATEFLOW_HOME={tmp_path}/templates" in words


@pytest.mark.parametrize("option", ["--mem-per-cpu=1G", "--mem-per-gpu 8G", "--mem=9G", ""])
def test_memory_is_asked_for_once(tmp_path, monkeypatch, option):
    if not option:
        monkeypatch.setenv("SBATCH_MEM_PER_CPU", "1G")
    script = Batch("name", tmp_path, [], [], 2, SbatchOptions([option])).group_script([], 1)
    lines = [line for line in script.splitlines() if line.startswith("#SBATCH --mem")]
    assert lines == [f"#SBATCH {option}"] * bool(option)


@pytest.mark.parametrize(
    ("config", "options", "arrays"),
    [
        ("MaxArraySize = 1001", [], ["--array=0-1000 X 0", "--array=0-498 X 1001"]),
        ("MaxArraySize = 40000", ["--array=0-9%5"], ["--array=0-1499%5 X 0"]),
        (
            "MaxArraySize = 9000 SchedulerParameters = max_array_tasks=800",
            ["-a %5"],
            ["--array=0-799%5 X 0", "--array=0-699%5 --dependency=afterany:1 X 800"],
        ),
        ("MaxArraySize = 0", [], ["X 0", "X 1"]),
        ("", [], ["--array=0-999 X 0", "--array=0-499 X 1000"]),
    ],
)
def test_arrays_keep_to_the_clusters_limit_and_the_throttle(tmp_path, config, options, arrays):
    batch = Batch("name", tmp_path, [], [], 2, SbatchOptions(options))
    with_stand_in(tmp_path, "scontrol", f"echo {config}")
    environment = with_stand_in(
        tmp_path, "sbatch", 'echo "$@" >> calls; echo "$(grep -c . calls);cluster"'
    )
    script = batch.submit_script(1500 if "--array" in arrays[0] else 2)
    run = subprocess.run(["bash", "-c", script], check=True, env=environment, capture_output=True)
    jobs = ":".join(map(str, range(1, len(arrays) + 1)))
    assert (tmp_path / "calls").read_text().splitlines() == [
        *(f"--parsable {array.replace('X', 'participant.sh')}" for array in arrays),
        f"--parsable --dependency=afterany:{jobs} group.sh",
    ]
    assert (b"no MaxArraySize" in run.stderr) == (not config)
    assert "%5" not in batch.group_script([], 1)
