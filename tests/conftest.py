import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import settings

from ulfdmri.pipeline.execution import launch

# Nipype would otherwise ask the web for its latest version when a test builds an interface.
os.environ["NIPYPE_NO_ET"] = "1"

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
# For a longer search of the parsers: pytest --hypothesis-profile fuzz
settings.register_profile("fuzz", derandomize=False, max_examples=3000, deadline=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def shared_workers():
    """Keeps the app's workers from run to run, since each takes seconds to load its libraries.

    They are replaced when the folder or the environment changes. Runs are granted one core, since
    other tests have the rest. It gives the app's own `idle_workers`.
    """
    own, idle, started_in = launch.idle_workers, [], []

    def close():
        while idle:
            idle.pop().close()

    @contextmanager
    def idle_workers(_):
        place = [Path.cwd(), os.environ | {"PYTEST_CURRENT_TEST": ""}]
        if place != started_in:
            close()
            started_in[:] = place
        yield idle

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "idle_workers", idle_workers)
        patch.setenv("NCPUS", "1")
        yield own
    close()


@pytest.fixture
def own_workers(shared_workers, monkeypatch):
    """Each run starts and ends its workers, and has all cores, as it does for a user."""
    monkeypatch.delenv("NCPUS")
    monkeypatch.setattr(launch, "idle_workers", shared_workers)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data, with scans/, template/ and phantom/ in it."""
    folder = os.environ.get("ULFDMRI_DATA")
    if not folder:
        pytest.skip("ULFDMRI_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def mrtrix():
    """Runs an MRtrix3 command, as an independent reference, and returns what it printed."""
    if not shutil.which("mrinfo"):
        pytest.skip("MRtrix3 is not installed")

    def run(*words):
        command = [*map(str, words), "-quiet", "-force"]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    return run
