"""Running again, and being stopped."""

import errno
import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from testbed.oblique_phantom import MD, PLAIN, add_scan, assert_true_maps, beside, output_map
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.execution.launch import Worker
from ulfdmri.pipeline.participant import planning as jobs

FA_MAP = "out/sub-01/dwi/sub-01_model-tensor_param-fa_dwimap.nii.gz"


def arguments(root, *flags):
    return [root / "bids", root / "out", "participant", "-w", root / "work", *PLAIN, *flags]


def written(root, pattern):
    (path,) = root.rglob(pattern)
    return path.stat().st_mtime_ns


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    root = tmp_path_factory.mktemp("resume") / "study"
    add_scan(root / "bids")
    assert main(arguments(root)) == 0
    return root, shutil.copytree(root, root.with_name("copy"))


@pytest.fixture
def finished(first_run):
    """A finished run. It is put back in its place, as Nipype's cache holds paths."""
    root, copy = first_run
    shutil.rmtree(root)
    return shutil.copytree(copy, root)


def test_a_repeated_command_does_nothing(finished, capsys):
    before = (finished / FA_MAP).stat().st_mtime_ns
    assert main(arguments(finished)) == 0
    assert "up to date" in capsys.readouterr().out
    assert (finished / FA_MAP).stat().st_mtime_ns == before


def test_a_changed_setting_keeps_earlier_steps_and_leaves_nothing_stale(finished):
    before = written(finished, "brain_mask/mask.arrays")
    assert main(arguments(finished, "--stop-after", "preprocessing")) == 0
    assert written(finished, "brain_mask/mask.arrays") == before
    assert not list((finished / "out").rglob("*tensor*"))


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_refused_flag_changes_nothing(finished, capsys):
    before = content(finished / "out")
    flags = "--microstructure", "dki", "--stop-after", "evaluation"
    assert main(arguments(finished, *flags)) == 65
    assert content(finished / "out") == before
    assert main(arguments(finished)) == 0 and "up to date" in capsys.readouterr().out


def test_results_count_while_their_input_is_away_and_the_report_says_so(finished, capsys):
    before, image = content(finished / "out/sub-01"), next(finished.glob("bids/*/dwi/*.nii.gz"))
    image.rename(finished / "annexed")
    image.symlink_to("elsewhere")
    assert main(arguments(finished)) == 65
    assert content(finished / "out/sub-01").items() > before.items()
    assert "A later run was refused, and these" in (finished / "out/sub-01.html").read_text()
    assert main([finished / "bids", finished / "out", "group"]) == 0
    assert "so the earlier results count" in " ".join(capsys.readouterr().err.split())
    (finished / "annexed").replace(image)
    assert main(arguments(finished)) == 0 and "up to date" in capsys.readouterr().out
    assert "A later run" not in (finished / "out/sub-01.html").read_text()


def test_only_other_content_makes_results_stop_counting(finished, capsys):
    image = next(finished.glob("bids/*/dwi/*.gz"))
    group = [finished / "bids", finished / "out", "group", "--dry-run"]
    voxels, table = gzip.decompress(image.read_bytes()), beside(image, ".bval")
    table.write_bytes(table.read_bytes().replace(b"\n", b"\r\n"))
    for parts in ([voxels], [voxels[:99], voxels[99:], b""]):
        image.write_bytes(b"".join(map(gzip.compress, parts)))
        assert main(group) == 0
    image.unlink()
    assert main(group) == 0 and "image is gone" in capsys.readouterr().err
    image.with_suffix("").write_bytes(voxels)
    assert main(group) == 0 and "image is gone" not in capsys.readouterr().err
    image.with_suffix("").write_bytes(voxels[:-1] + b"x")
    assert main(group) == 66 and "has changed" in capsys.readouterr().err


def test_stopping_earlier_says_what_will_go_and_what_went(finished, capsys):
    assert main(arguments(finished, "--stop-after", "preprocessing", "--dry-run")) == 0
    assert "will be removed: bias." in " ".join(capsys.readouterr().out.split())
    assert main(arguments(finished, "--stop-after", "preprocessing")) == 0
    assert "earlier files that this run lacks" in " ".join(capsys.readouterr().out.split())


def test_a_changed_input_is_seen_even_at_the_same_size_and_time(finished):
    table = beside(finished / "bids/sub-01/dwi/sub-01_dwi.nii.gz", ".bval")
    stamp = table.stat()
    table.write_text(table.read_text().replace("1000", "1250"))
    os.utime(table, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert main(arguments(finished)) == 0
    md = output_map(finished / "out", "sub-01", "md")
    assert np.median(md[md > 0]) == pytest.approx(MD / 1.25, rel=1e-3)


def test_new_code_is_unfinished_work(finished, monkeypatch):
    for module in (jobs, sys.modules["ulfdmri.pipeline.execution.runner"]):
        monkeypatch.setattr(module, "code_digest", lambda: "another version")
    before = written(finished, "brain_mask/mask.arrays")
    assert main(arguments(finished)) == 0
    assert written(finished, "brain_mask/mask.arrays") > before


def test_the_plan_says_why_a_scan_will_be_computed_again(finished, capsys):
    def plan(*flags):
        capsys.readouterr()
        assert main(arguments(finished, "--dry-run", *flags)) == 0
        return capsys.readouterr().out

    assert "It is up to date" in plan()
    assert "again: a setting" in plan("--random-seed", 1)
    (finished / FA_MAP).unlink()
    assert f"again: {Path(FA_MAP).name} is missing" in plan()
    path = finished / "out/sub-01/log/sub-01_account.json"
    record = json.loads(path.read_text())
    record["versions"]["ulfdmri"], record["fingerprint"] = "0.1.0", "other inputs:other code"
    path.write_text(json.dumps(record))
    assert "again: it was processed with ulfdmri 0.1.0" in plan()
    table = beside(finished / "bids/sub-01/dwi/sub-01_dwi.nii.gz", ".bval")
    table.write_text(table.read_text().replace("1000", "1250"))
    assert "again: its image or gradient table has changed" in plan()


def test_an_empty_scan_that_was_recorded_as_done_is_not_up_to_date(finished, capsys):
    path = finished / "out/sub-01/log/sub-01_account.json"
    empty = {"files": ["dwi/sub-01_desc-quality_stats.json"], "figures": []}
    path.write_text(json.dumps(json.loads(path.read_text()) | empty))
    assert main(arguments(finished, "--dry-run")) == 0
    assert "again: its last run wrote no outputs" in capsys.readouterr().out
    assert main([finished / "bids", finished / "out", "group"]) == 66
    assert "no outputs yet" in capsys.readouterr().err


def test_the_group_level_leaves_out_a_scan_whose_table_was_deleted(finished, capsys):
    path = finished / "out/sub-01/log/sub-01_account.json"
    record = json.loads(path.read_text())
    record["files"].append("dwi/sub-01_desc-tracts_stats.tsv")
    path.write_text(json.dumps(record))
    assert main([finished / "bids", finished / "out", "group"]) == 66
    assert "desc-tracts_stats.tsv is missing" in capsys.readouterr().err


def test_a_map_that_is_gone_from_the_work_folder_too_is_made_again(finished):
    for path in list(finished.rglob("*param-fa_dwimap.nii.gz")):
        path.unlink()
    assert main(arguments(finished)) == 0
    assert_true_maps(finished / "out")


def test_a_full_disk_tears_nothing_and_the_command_resumes(finished, monkeypatch):
    def copy_half(source, target):
        Path(target).write_bytes(Path(source).read_bytes()[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    (finished / FA_MAP).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", copy_half)
        assert main(arguments(finished)) == 73
    assert not (finished / FA_MAP).exists() and not list(finished.rglob(".partial*"))
    assert main(arguments(finished)) == 0
    assert_true_maps(finished / "out")


def started(root):
    """The running command, and its worker's process id once a step is under way."""
    add_scan(root / "bids")
    command = [sys.executable, "-P", "-m", "ulfdmri", *map(str, arguments(root, "-v"))]
    # A shell's background job ignores Ctrl-C, and would hand that down.
    heed_interrupts = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    app = subprocess.Popen(command, **pipes, preexec_fn=heed_interrupts)
    next(line for line in app.stdout if "brain mask" in line)
    lists = Path(f"/proc/{app.pid}/task").glob("*/children")
    (worker,) = " ".join(path.read_text() for path in lists).split()
    return app, int(worker)


def has_ended(pid):
    for _ in range(200):
        try:
            if Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z":
                return True
        except (FileNotFoundError, ProcessLookupError):
            return True
        time.sleep(0.1)
    return False


linux = pytest.mark.skipif(sys.platform != "linux", reason="workers are found through /proc")


@linux
def test_a_killed_worker_is_a_failure_that_names_its_step(tmp_path, own_workers):
    app, worker = started(tmp_path)
    os.kill(worker, signal.SIGKILL)
    message = app.communicate(timeout=120)[1]
    assert app.returncode == 1 and "In step" in message and "memory" in message
    assert main(arguments(tmp_path)) == 0
    assert_true_maps(tmp_path / "out")


@linux
@pytest.mark.parametrize(
    ("sent", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)]
)
def test_workers_end_with_the_command(tmp_path, sent, status, own_workers):
    app, worker = started(tmp_path)
    app.send_signal(sent)
    assert "Traceback" not in app.communicate(timeout=120)[1]
    assert app.returncode == status and has_ended(worker)
    assert not list((tmp_path / "out").rglob("*.nii.gz"))


def test_one_worker_serves_scan_after_scan_and_keeps_them_apart(
    tmp_path, monkeypatch, own_workers
):
    for label in ("01", "02"):
        add_scan(tmp_path / "bids", f"sub-{label}")
    workers, start = [], Worker.__init__
    monkeypatch.setattr(Worker, "__init__", lambda self: workers.append(self) or start(self))
    assert main(arguments(tmp_path, "--nprocs", 1)) == 0
    assert len(workers) == 1 and not workers[0].is_alive
    first, second = (next(tmp_path.glob(f"out/sub-0{n}/*/*preproc_dwi.nii.gz")) for n in "12")
    assert first.read_bytes() == second.read_bytes()
    log = (tmp_path / "work/sub-02/worker.log").read_text()
    assert "sub-02" in log and "sub-01" not in log


def test_a_nipype_plugin_gives_the_same_maps(tmp_path, own_workers):
    add_scan(tmp_path / "bids")
    (tmp_path / "plugin.yml").write_text("plugin: MultiProc\nplugin_args: {n_procs: 1}\n")
    assert main(arguments(tmp_path, "--use-plugin", tmp_path / "plugin.yml")) == 0
    assert_true_maps(tmp_path / "out")
    assert "[MultiProc]" in (tmp_path / "work/sub-01/worker.log").read_text()
