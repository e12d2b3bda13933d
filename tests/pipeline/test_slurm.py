import os
import subprocess

import pytest

from testbed.oblique_phantom import PLAIN, add_scan, assert_true_maps
from ulfdmri.pipeline.cli.app import parse
from ulfdmri.pipeline.cli.tool import main
from ulfdmri.pipeline.execution.slurm import Batch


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


def test_a_large_study_is_split_and_the_group_job_waits_for_all(tmp_path):
    script = Batch("name", tmp_path, [], [], 2, []).submit_script(1500)
    environment = with_stand_in(
        tmp_path, "sbatch", 'echo "$@" >> calls; echo "$(wc -l < calls);cluster"'
    )
    subprocess.run(["bash", "-c", script], check=True, env=environment)
    assert (tmp_path / "calls").read_text().splitlines() == [
        "--parsable --array=0-999 participant.sh 0",
        "--parsable --array=0-499 participant.sh 1000",
        "--parsable --dependency=afterany:1:2 group.sh",
    ]
