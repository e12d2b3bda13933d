"""Kills, a full disk and shared folders must tear no file and change no number.

The scan is small and the steps are quick ones, so that kills land in the writing too. The full
disk is a small tmpfs, which needs root. Arguments choose among the cases.
"""

import gzip
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table, timed
from testbed.oblique_phantom import add_scan, phantom

FLAGS = (
    "--motion-correction none --bias-correction none --super-resolution cubic "
    "--output-resolution 3 --stop-after superres --nprocs 1"
)
PATIENCE = 600
Row = dict[str, object]


def launch(root: Path, output: Path, label: str = "1") -> subprocess.Popen:
    command = [sys.executable, "-P", "-m", "ulfdmri", root / "bids", output, "participant"]
    flags = [*FLAGS.split(), "--participant-label", label]
    return subprocess.Popen(
        [*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )


def finish(app: subprocess.Popen) -> int:
    app.communicate(timeout=PATIENCE)
    return app.returncode


def contents(output: Path) -> dict[str, bytes]:
    """Every derivative, unpacked. A torn file under a final name raises."""
    for path in output.glob("sub-*/log/*.json"):
        json.loads(path.read_text())
    if not all(page.read_text().rstrip().endswith("</html>") for page in output.glob("*.html")):
        raise ValueError("a report is torn")
    files = {path.name: path.read_bytes() for path in output.glob("sub-*/dwi/*")}
    return {
        name: gzip.decompress(data) if name.endswith(".gz") else data
        for name, data in files.items()
    }


def outcome(case: str, output: Path, expected: dict[str, bytes], status: int) -> Row:
    return {"Case": case, "Last exit status": status, "Same bytes": contents(output) == expected}


def kills(root: Path, expected: dict[str, bytes], seconds: float) -> Iterator[Row]:
    """Each run resumes the last one's work. Half of the kills wait for the outputs to move in."""
    rng, output, killed = random.Random(0), root / "killed", 0
    while killed < 20:
        app = launch(root, output)
        deadline = time.monotonic() + (PATIENCE if killed % 2 else rng.uniform(0, seconds))
        while app.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
            if killed % 2 and (output / "sub-1/.partial-sub-1").exists():
                deadline = min(deadline, time.monotonic() + rng.uniform(0, 0.2))
        app.kill()
        status = finish(app)
        if not contents(output).items() <= expected.items():
            raise SystemExit("A killed run left a wrong file.")
        killed += status == -signal.SIGKILL
        if status == 0:
            shutil.rmtree(output)
    yield outcome(
        "20 kills, then the same command", output, expected, finish(launch(root, output))
    )


def worker(root: Path, expected: dict[str, bytes], seconds: float) -> Iterator[Row]:
    app = launch(root, root / "worker")
    next(line for line in app.stdout or () if "] bias" in line)
    children = Path(f"/proc/{app.pid}/task").glob("*/children")
    os.kill(int("".join(path.read_text() for path in children)), signal.SIGKILL)
    case = f"A killed worker (status {finish(app)}), then the same command"
    yield outcome(case, root / "worker", expected, finish(launch(root, root / "worker")))


def disk(root: Path, expected: dict[str, bytes], seconds: float) -> Iterator[Row]:
    (small := root / "small").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", small], check=True)
    try:
        statuses, megabytes = [], 1
        while (status := finish(launch(root, small / "out"))) and megabytes < 200:
            if not contents(small / "out").items() <= expected.items():
                raise SystemExit("A full disk left a wrong file.")
            statuses.append(status)
            megabytes += 3
            subprocess.run(["mount", "-o", f"remount,size={megabytes}m", small], check=True)
        seen = ", ".join(map(str, sorted(set(statuses))))
        case = f"A disk that fills {len(statuses)} times (status {seen}), then has room"
        yield outcome(case, small / "out", expected, status)
    finally:
        subprocess.run(["umount", small], check=True)


def sharing(root: Path, expected: dict[str, bytes], seconds: float) -> Iterator[Row]:
    for label in "234":
        finish(launch(root, root / f"alone{label}", label))
        expected = expected | contents(root / f"alone{label}")
    apps = [launch(root, root / "shared", label) for label in "1234"]
    yield outcome(
        "Four jobs in the same folders", root / "shared", expected, max(map(finish, apps))
    )


def rows(cases: list[str]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        for number in range(1, 5):
            add_scan(root / "bids", f"sub-{number}", phantom(noise=10 * number)[0])
        status, seconds = timed(finish, launch(root, root / "alone"))
        if status:
            raise SystemExit("The undisturbed run failed.")
        for case in (kills, worker, disk, sharing):
            if not cases or case.__name__ in cases:
                yield from case(root, contents(root / "alone"), seconds)


if __name__ == "__main__":
    print_table(rows(sys.argv[1:]))
