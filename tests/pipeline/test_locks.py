"""Locks on a file system without flock."""

import errno
import fcntl
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ulfdmri.algorithms.errors import ProcessingError
from ulfdmri.pipeline.bids import locks
from ulfdmri.pipeline.group.folder import staged_group_folder

LEASE = 1.0
KILLED_ON_ANOTHER_HOST = f"""
import errno, fcntl, os, pathlib, socket, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, socket.gethostname = flock, lambda: "another-host"
from ulfdmri.pipeline.bids import locks
locks.LEASE_SECONDS = {LEASE}
with locks.locked(pathlib.Path(sys.argv[1]), "holder"):
    os._exit(0)
"""


def remove_flock(monkeypatch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LEASE_SECONDS", LEASE)


def take(path, seconds):
    end = time.monotonic() + seconds

    def give_up():
        if time.monotonic() > end:
            raise TimeoutError

    with locks.locked(path, "sub-01", while_waiting=give_up):
        pass


def test_a_job_killed_on_another_host_blocks_only_for_its_lease(tmp_path, monkeypatch):
    path = tmp_path / ".lock"
    subprocess.run([sys.executable, "-P", "-c", KILLED_ON_ANOTHER_HOST, path], check=True)
    assert "another-host" in (tmp_path / ".lock.lease").read_text()
    remove_flock(monkeypatch)
    take(path, 30)


@pytest.mark.parametrize("fault", [None, errno.ENOLCK])
def test_a_live_holder_is_respected_and_its_file_named(tmp_path, monkeypatch, capsys, fault):
    if fault:
        remove_flock(monkeypatch, fault)
    path = tmp_path / ".lock"
    with locks.locked(path, "holder") as confirm, ThreadPoolExecutor() as other:
        with pytest.raises(TimeoutError):
            other.submit(take, path, 2 * LEASE if fault else 0.1).result()
        confirm()
    assert f"sub-01: waiting for another command, which holds {path}" in capsys.readouterr().out
    take(path, 5)


def test_the_lock_of_a_killed_earlier_version_blocks_nothing(tmp_path, monkeypatch):
    remove_flock(monkeypatch)
    (tmp_path / ".lock").write_text("4242\nanother-host\n")
    take(tmp_path / ".lock", 5)


def test_a_holder_that_lost_its_lease_stores_nothing(tmp_path, monkeypatch):
    remove_flock(monkeypatch)
    with pytest.raises(ProcessingError, match="lost"), staged_group_folder(tmp_path) as staging:
        (staging / "group.html").touch()
        (tmp_path / "group/.lock.lease").unlink()
        time.sleep(LEASE)
    assert not (tmp_path / "group.html").exists()


def test_no_other_module_makes_locks_of_its_own():
    sources = Path(locks.__file__).parents[1].rglob("*.py")
    assert [path.name for path in sources if "filelock" in path.read_text()] == ["locks.py"]
