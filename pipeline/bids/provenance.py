"""Versions and digests: what a result depends on."""

import hashlib
import platform
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

_LIBRARIES = (
    "nipype",
    "pybids",
    "nibabel",
    "dipy",
    "antspyx",
    "torch",
    "numba",
    "numpy",
    "scipy",
    "scikit-image",
    "qpsolvers",
)
_FOLDERS = ("pipeline", "workflows", "interfaces", "reports", "algorithms")


@cache
def versions() -> dict[str, str]:
    names = ("ulfdmri", *_LIBRARIES)
    return {name: version(name) for name in names} | {"Python": platform.python_version()}


@cache
def code_digest() -> str:
    """Of the source, the shipped atlas and weights, and the libraries' versions."""
    package = Path(__file__).parents[1]
    files = [
        path
        for folder in _FOLDERS
        for path in sorted((package / folder).rglob("*"))
        if path.suffix in (".py", ".toml", ".safetensors")
    ]
    return digest(files, str(versions()))


def digest(files: Iterable[Path], *texts: str) -> str:
    """Of the files' content, wherever they lie, and the texts."""
    total = hashlib.sha256("\0".join(texts).encode())
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
