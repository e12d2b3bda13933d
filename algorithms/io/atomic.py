"""Writing files so that a final name never holds part of one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged_folder(destination: Path, label: str = "") -> Iterator[Path]:
    """Yield a hidden folder, whose files are moved into ``destination`` if the block succeeds.

    The folder is named after ``label``, or else at random. Whatever a killed run left under the
    same label is deleted first, so two writers must not share one.
    """
    folder = destination / f".partial-{label or uuid.uuid4().hex}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    try:
        yield folder
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        for file in files:
            _flush(file)
        for file in files:
            target = destination / file.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged(output: Path) -> Iterator[Path]:
    """Yield a temporary path to write in place of ``output``.

    If the block succeeds, that file and any written beside it move into the folder of ``output``.
    """
    with staged_folder(output.parent) as folder:
        yield folder / output.name


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file whole or not at all, and make its folder if need be."""
    with staged_folder(path.parent) as folder:
        (folder / path.name).write_text(text, encoding="utf-8")


def _flush(file: Path) -> None:
    # A network file system may report a full disk no sooner than this.
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())
