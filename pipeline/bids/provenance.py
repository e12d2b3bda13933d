"""Versions and digests: what a result depends on."""

import hashlib
import platform
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path

_LIBRARIES = (
    "nipype",
    "pybids",
    "nibabel",
    "dipy",
    "torch",
    "numpy",
    "scipy",
    "scikit-image",
    "qpsolvers",
)
#: The code that a scan's files and report depend on. A test holds the participant level to it.
SCAN_CODE = ("pipeline", "workflows", "interfaces", "reports", "outputs", "algorithms")
#: Within that, what only the group level and the single-step commands run.
OTHER_CODE = (
    "pipeline/cli/tools",
    "pipeline/dicom",
    "pipeline/group",
    "pipeline/results.py",
    "pipeline/stages.py",
    "reports/group",
    "algorithms/harmonise",
    "algorithms/statistics",
)


@cache
def versions() -> dict[str, str]:
    """The installed versions of ulfdmri, Python and the libraries that decide results."""
    names = ("ulfdmri", *_LIBRARIES)
    return {name: version(name) for name in names} | {"Python": platform.python_version()}


def scan_code(package: Path) -> list[Path]:
    """The source files, weights and data below ``package`` that decide a scan's results."""
    return [
        path
        for folder in SCAN_CODE
        for path in sorted((package / folder).rglob("*"))
        if path.suffix in (".py", ".toml", ".safetensors", ".gz")
        and not any(path.is_relative_to(package / other) for other in OTHER_CODE)
    ]


@cache
def code_digest() -> str:
    """The SHA-256, in hex, of the code, data and library versions that decide results."""
    return digest(scan_code(Path(__file__).parents[2]), str(versions()))


def digest(files: Iterable[Path], *texts: str) -> str:
    """The SHA-256, in hex, of the texts and of the files' content. The paths do not enter it."""
    total = hashlib.sha256("\0".join(texts).encode())
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def joint_digest(digests: Sequence[str]) -> str:
    """One SHA-256, in hex, for a scan, from the digests of its runs. A lone run keeps its own."""
    return digests[0] if len(digests) == 1 else digest([], *digests)
