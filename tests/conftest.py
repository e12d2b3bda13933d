import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

# Nipype would otherwise ask the web for its latest version when a test builds an interface.
os.environ["NIPYPE_NO_ET"] = "1"

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
# For a longer search of the parsers: pytest --hypothesis-profile fuzz
settings.register_profile("fuzz", derandomize=False, max_examples=3000, deadline=None)
settings.load_profile("quick")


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
