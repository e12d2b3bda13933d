"""``--use-plugin``, with shell scripts for the scheduler's commands."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import pytest
from nipype import Node, Workflow

from testbed.oblique_phantom import PLAIN, add_scan
from ulfdmri.algorithms.errors import InputError, ProcessingError, ScanWarning
from ulfdmri.interfaces.base import Step
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.execution.batch_plugin import batch_plugin
from ulfdmri.pipeline.execution.launch import Worker
from ulfdmri.pipeline.execution.plugin import Plugin, read_plugin
from ulfdmri.pipeline.execution.schedulers import Needs


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """A folder of commands that log their calls. Their one job stays queued."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for name, answer in {"sbatch": "Submitted batch job 7", "squeue": "7", "scancel": ""}.items():
        (folder / name).write_text(f'#!/bin/sh\necho "$@" >> "$0.log"\necho {answer}\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return folder


def arguments(root, plugin):
    add_scan(root / "bids")
    (root / "plugin.yml").write_text(plugin)
    return [
        root / "bids",
        root / "out",
        "participant",
        *PLAIN,
        "--use-plugin",
        root / "plugin.yml",
    ]


@pytest.mark.parametrize("name", ["CondorDAGMan", "SomaFlow", "SLURMGraph", "PBSGraph", "Debug"])
def test_a_plugin_that_does_not_wait_is_refused(tmp_path, capsys, name):
    assert main(arguments(tmp_path, f"plugin: {name}")) == 65
    assert "does not wait" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_workflow_that_returns_early_is_a_failure(tmp_path, monkeypatch, capsys, own_workers):
    listen = Worker._listen

    def listen_to_no_step(worker):
        events = listen(worker)
        yield next(events)
        events.close()
        yield {"state": "done"}

    monkeypatch.setattr(Worker, "_listen", listen_to_no_step)
    assert main(arguments(tmp_path, "plugin: Linear")) == 1
    assert "returned before step" in capsys.readouterr().err
    assert not list((tmp_path / "out").rglob("*_stats.json"))


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_queued_job_is_sized_polled_politely_and_cancelled(tmp_path, cluster, sent):
    words = arguments(tmp_path, "{plugin: SLURM, plugin_args: {sbatch_args: -p short -t 9}}")
    app = subprocess.Popen(
        [sys.executable, "-P", "-m", "ulfdmri", *words, "--nprocs=1", "--device=cuda"],
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
        env={name: value for name, value in os.environ.items() if name != "LOGNAME"},
    )
    while not (cluster / "sbatch.log").exists() and app.poll() is None:
        time.sleep(0.1)
    time.sleep(0.5)
    app.send_signal(sent)
    assert app.wait(120) in (128 + sent, -signal.SIGKILL)
    # A killed command's worker outlives it, and the log exists before it is written.
    (cancelled := cluster / "scancel.log").touch()
    for _ in range(300):
        if not cancelled.read_text():
            time.sleep(0.1)
    assert cancelled.read_text() == "7\n"
    assert (cluster / "sbatch.log").read_text().startswith("--cpus-per-task=1 --mem=2G -p short")
    assert not (cluster / "squeue.log").exists()


@pytest.fixture
def node(tmp_path, monkeypatch):
    monkeypatch.setenv("LOGNAME", "user")
    (folder := tmp_path / "scan/stage/step").mkdir(parents=True)
    return SimpleNamespace(
        plugin_args={}, _hierarchy="", _id="step", output_dir=lambda: str(folder)
    )


def test_a_job_that_vanishes_is_a_failure_despite_an_earlier_result(tmp_path, cluster, node):
    (earlier := tmp_path / "scan/stage/step/result_step.pklz").touch()
    (cluster / "squeue").write_text("#!/bin/sh\n")
    stage, workflow = Workflow("stage"), Workflow("scan", base_dir=str(tmp_path))
    stage.add_nodes([Node(Step(), "step")])
    workflow.add_nodes([stage])
    workflow.config["execution"] = {
        "crashdump_dir": str(tmp_path),
        "job_finished_timeout": 0,
        "poll_sleep_duration": 0,
        "stop_on_first_crash": True,
    }
    with pytest.raises(ProcessingError, match=f"Job 7 ended without .* {tmp_path}/scan/batch"):
        workflow.run(batch_plugin("SLURM", {}))
    assert not earlier.exists()


@pytest.mark.parametrize(
    ("answer", "queued"), [("Socket timed out", True), ("Invalid job id", False)]
)
def test_a_busy_scheduler_does_not_end_a_job(cluster, answer, queued):
    (cluster / "squeue").write_text(f"#!/bin/sh\necho {answer} >&2\nexit 1\n")
    assert batch_plugin("SLURM", {})._is_pending(7) == queued


def test_a_scheduler_that_refuses_is_quoted(cluster, node):
    plugin = batch_plugin("SLURM", {"max_tries": 0})
    plugin._submit_batchtask("job.sh", node)
    for name in ("sbatch", "scancel"):
        (cluster / name).write_text("#!/bin/sh\necho invalid partition >&2\nexit 1\n")
    with pytest.raises(ProcessingError, match=r"refused the job \(invalid partition\)"):
        plugin._submit_batchtask("job.sh", node)
    assert plugin.cancel().endswith("Run: scancel 7")


@pytest.mark.parametrize(
    ("name", "given", "added", "cores"),
    [
        ("SLURM", "", "--cpus-per-task=2 --mem=3G --time=90", None),
        ("SLURM", "--mem-per-cpu 1G -c4 --time-min=5", "--time=90", 4),
        ("PBS", "-q long", "-l nodes=1:ppn=2 -l mem=3gb -l walltime=1:30:00", None),
        ("PBS", "-l select=1:ncpus=4", "-l walltime=1:30:00", 4),
        ("SGE", "", "-l mem_free=3G -l h_rt=1:30:00", 1),
        ("SGE", "-pe smp 4 -l h_vmem=9G", "-l h_rt=1:30:00", 4),
        ("LSF", "-n 4 -W 10", "-R 'rusage[mem=3GB]'", 4),
        ("OAR", "", "-l /nodes=1/core=2,walltime=1:30:00", None),
    ],
)
def test_only_what_the_user_left_open_is_asked_for(name, given, added, cores):
    key = Plugin(name).scheduler.key
    plugin = Plugin(name, {key: given})
    assert plugin.arguments_for(Needs(2, 3, 90))[key] == f"{added} {given}".strip()
    assert plugin.cores == cores


def test_a_template_and_the_variables_count_as_the_users(tmp_path, monkeypatch):
    (tmp_path / "job.sh").write_text("#!/bin/bash\n#SBATCH --time=5\n")
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", "1G")
    plugin = Plugin("SLURM", {"template": str(tmp_path / "job.sh")})
    assert plugin.arguments_for(Needs(2, 3, 90))["sbatch_args"] == "--cpus-per-task=2"


def test_the_plugin_file_is_checked(tmp_path, cluster):
    def read(text):
        (tmp_path / "plugin").write_text(text)
        return read_plugin(tmp_path / "plugin")

    assert (
        read(json.dumps({"plugin": "SLURM", "poll_seconds": 30}, indent="\t")).poll_seconds == 30
    )
    assert read("plugin:\N{NO-BREAK SPACE}SLURM").name == "SLURM"
    with pytest.warns(ScanWarning, match="sbatch_args is not used"):
        plugin = read("plugin: SLURM\nplugin_args:\nsbatch_args: -p short")
    with pytest.raises(InputError, match="--work-dir"):
        plugin.check_work_folder(tmp_path / "my study")
    for text, cause in {
        "{plugin: SLURM, poll_seconds: 0}": "above 0",
        "{plugin: SLURM, plugin_args: {sbatch_args: [-p, short]}}": "not text",
        "plugin: Condor": "condor_qsub, which is not on the PATH",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(text)
