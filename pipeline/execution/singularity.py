"""Running ulfdmri in a Singularity image, where every file keeps the path that it has outside."""

import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from ...algorithms.errors import InputError

#: ``--cleanenv`` would drop the variable that says which GPUs are the job's.
KEEP_GPUS = (
    '[ -z "${CUDA_VISIBLE_DEVICES+set}" ] || '
    'export SINGULARITYENV_CUDA_VISIBLE_DEVICES="$CUDA_VISIBLE_DEVICES"'
)
#: Beyond so many binds, folders give way to their parents. Chosen by hand.
_MOST_BINDS = 50
#: Folders of a dataset that are large, and that nothing reads unless a flag names them.
_UNREAD = ("code", "derivatives", "sourcedata")


def singularity_command(
    image: Path,
    read: Iterable[Path],
    write: Iterable[Path],
    gpu: bool = False,
    templates: Path | None = None,
    start: Path | None = None,
) -> list[str]:
    """The command that starts ulfdmri in a Singularity ``image``, with the host's paths bound.

    The absolute paths ``read`` are bound read-only and ``write`` writable, with whatever their
    symbolic links lead to. ``templates`` is TemplateFlow's home, and ``start`` the working folder.
    """
    command = ["singularity", "run", "--cleanenv", *["--nv"] * gpu]
    readable = _reached([*read, *filter(None, [templates])])
    if templates:
        command += ["--env", f"TEMPLATEFLOW_HOME={templates}"]
    if start:
        command += ["--pwd", str(start)]
        readable |= set() if _is_top_level(start) else {start}
    writable = {route for folder in write for route in _routes(folder)}
    modes = dict.fromkeys(_few(readable, writable), "ro") | dict.fromkeys(writable, "rw")
    # Outer folders come first, so that an output inside the dataset stays writable.
    for path in sorted(modes):
        if {":", ","} & set(str(path)):
            raise InputError(path, "Singularity cannot bind a path with : or ,", "Rename it")
        command += ["--bind", f"{path}:{path}:{modes[path]}"]
    return [*command, str(image)]


def _reached(paths: Iterable[Path]) -> set[Path]:
    """The host paths to bind so that ``paths`` and the links below them resolve in a container."""
    binds: set[Path] = set()
    searched: set[Path] = set()
    waiting = list(paths)
    while waiting:
        path = waiting.pop()
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises where it may not look)
            continue
        if path.is_dir() and path.resolve() not in searched:
            searched.add(path.resolve())
            waiting += _links_below(path.resolve())
        for route in _routes(path):
            binds.add(route if route.is_dir() or _is_top_level(route.parent) else route.parent)
    return binds


def _routes(path: Path) -> Iterator[Path]:
    """Yield a path, and what it becomes as each symbolic link in it is followed in turn."""
    yield _without_dots(path)
    if link := next((part for part in reversed([path, *path.parents]) if part.is_symlink()), None):
        yield from _routes(link.parent / link.readlink() / path.relative_to(link))


def _without_dots(path: Path) -> Path:
    last = max((index for index, part in enumerate(path.parts) if part == ".."), default=0)
    return Path(*path.parts[: last + 1]).resolve().joinpath(*path.parts[last + 1 :])


def _links_below(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name[0] != "." and name not in _UNREAD]
        yield from filter(os.path.islink, (Path(parent, name) for name in folders + files))


def _few(paths: set[Path], writable: Collection[Path]) -> set[Path]:
    """Reduce a container's read-only bind ``paths`` to 50 if possible, by taking their parents.

    A path inside another one, or inside a ``writable`` folder, is dropped. Nothing is merged into
    a top-level folder.
    """
    while True:
        outer = paths.union(writable)
        paths = {path for path in paths if outer.isdisjoint(path.parents)}
        deepest = max(paths, key=lambda path: len(path.parts), default=Path("/"))
        if len(paths) <= _MOST_BINDS or _is_top_level(deepest.parent):
            return paths
        paths = {path.parent if len(path.parts) == len(deepest.parts) else path for path in paths}


def _is_top_level(folder: Path) -> bool:
    """Whether a folder is the file system's root or lies directly in it.

    Bound whole into a container, such a folder could hide its /opt, or make /tmp read-only.
    """
    return len(folder.parts) <= 2
