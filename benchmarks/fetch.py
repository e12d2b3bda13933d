"""Fetch the public data that benchmarks and tests read, into the folder for ULFDMRI_DATA.

It needs git. It has been run on local repositories only: the fetch from GitHub is untried.
"""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import dcm2niix

from ulfdmri.algorithms.io.atomic import staged, staged_folder, write_text


@dataclass(frozen=True)
class Item:
    """A file or folder to make. The head of public_data.toml explains the fields."""

    name: str
    paths: Sequence[str]
    series: str = ""
    shape: Sequence[int] = ()
    count: int = 0
    labels: int = 0

    def is_in(self, root: Path) -> bool:
        """Whether it is complete. An image arrives after its sidecar and its gradients."""
        if self.count:
            return len(list((root / self.name).glob("[!.]*"))) >= self.count
        return (root / self.name).exists()


def run(*command: str | Path) -> None:
    """Run a program that may ask no questions. Its failure is a ValueError with its last words."""
    environment = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).split())[-400:]
        raise ValueError(f"{Path(command[0]).name} ended with status {done.returncode}: {said}")


def check_out(address: str, commit: str, patterns: Sequence[str], folder: Path) -> None:
    """Put the matching files of one commit into ``folder``, without history or other files."""
    git = ("git", "-C", folder, "-c", "core.autocrlf=false")
    run(*git, "init")
    run(*git, "remote", "add", "origin", address)
    run(*git, "sparse-checkout", "set", "--no-cone", *(f"/{each}" for each in patterns))
    run(*git, "fetch", "--depth=1", "--filter=blob:none", "origin", commit)
    run(*git, "checkout", "FETCH_HEAD")


def convert(files: Sequence[Path], series: str, image: Path) -> None:
    """Write one series of DICOM files, gzipped or not, with its sidecar and any gradients."""
    with tempfile.TemporaryDirectory() as given, tempfile.TemporaryDirectory() as made:
        for index, file in enumerate(files):
            data = (
                gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
            )
            Path(given, f"{index:06}.dcm").write_bytes(data)
        run(dcm2niix.bin, "-g", "i", "-b", "y", "-z", "n", "-f", "%s", "-o", made, given)
        found = sorted(path.stem for path in Path(made).glob("*.nii"))
        if series not in found:
            raise ValueError(f"dcm2niix made series {', '.join(found)}, and not {series}")
        copy(Path(made, f"{series}.nii"), image)
        stem = image.name.removesuffix(".nii.gz")
        for suffix in (".json", ".bval", ".bvec") if stem.endswith("_dwi") else (".json",):
            if not Path(made, series + suffix).exists():
                raise ValueError(f"dcm2niix wrote no {suffix} file for series {series}")
            copy(Path(made, series + suffix), image.with_name(stem + suffix))


def copy(file: Path, target: Path) -> None:
    """Copy a file, and compress it if only the target's name ends in .gz."""
    if target.suffix == ".gz" != file.suffix:
        target.write_bytes(gzip.compress(file.read_bytes(), compresslevel=6, mtime=0))
    else:
        shutil.copyfile(file, target)


def shape_of(image: Path) -> tuple[int, ...]:
    """The shape of a NIfTI image. Any other file is a ValueError."""
    import nibabel as nib  # Slow to import, and a run with nothing to fetch can do without it.

    try:
        return nib.load(image).shape
    except nib.filebasedimages.ImageFileError:
        raise ValueError("its source is not a NIfTI image") from None


def label_table(text: str, count: int) -> str:
    """A TSV of regions 1 to ``count``, from lines that give in turn a name and index R G B A."""
    lines = text.strip().splitlines()
    if [line.split()[:1] for line in lines[1::2]] != [[str(n + 1)] for n in range(count)]:
        raise ValueError(f"its source does not list regions 1 to {count}")
    rows = [f"{index}\t{name.strip()}\n" for index, name in enumerate(lines[::2], start=1)]
    return "index\tname\n" + "".join(rows)


def make(item: Item, checkout: Path, root: Path) -> None:
    """Write an item below ``root``. Nothing gets its final name unless it is as listed."""
    files = sorted(file for pattern in item.paths for file in checkout.glob(pattern))
    if not files or (not item.series and len(files) != (item.count or 1)):
        raise ValueError(f"{len(files)} files match {', '.join(item.paths)}")
    if item.count:
        with staged_folder(root / item.name) as folder:
            for file in files:
                copy(file, folder / file.name)
        return
    with staged(root / item.name) as target:
        if item.series:
            convert(files, item.series, target)
        elif item.labels:
            target.write_text(label_table(files[0].read_text("utf-8"), item.labels), "utf-8")
        else:
            copy(files[0], target)
        if item.shape and (shape := shape_of(target)) != tuple(item.shape):
            raise ValueError(f"its shape is {shape}, and should be {tuple(item.shape)}")


def fetch(address: str, commit: str, items: Sequence[Item], root: Path) -> dict[str, str]:
    """Make the items of one commit. Gives the cause of each failure, by the item's name."""
    failures = {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            check_out(address, commit, [p for item in items for p in item.paths], Path(folder))
        except (ValueError, OSError) as error:
            return {item.name: str(error) for item in items}
        for item in items:
            try:
                make(item, Path(folder), root)
                print(f"Made {item.name}", flush=True)
            except (ValueError, OSError, EOFError) as error:
                failures[item.name] = str(error)
    return failures


def within(name: str, folders: Sequence[str]) -> bool:
    """Whether a relative path is one of ``folders``, or lies below one."""
    return any(Path(name).is_relative_to(folder) for folder in folders)


def report(heading: str, causes: Mapping[str, str]) -> None:
    """Name on the standard error each file that is still missing, and why."""
    for name, cause in causes.items():
        print(f"{heading} {name}: {cause}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """The status is 1 if a fetch failed, or if a folder that was asked for stays incomplete."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fetch", description=__doc__)
    parser.add_argument("root", metavar="DIR", type=Path, help="what it holds already is kept")
    parser.add_argument(
        "folders", metavar="FOLDER", nargs="*", help="such as scans/sub-trio2mm (default: all)"
    )
    parser.add_argument(
        "--source",
        metavar="BASE",
        default="https://github.com",
        help="a URL or a folder with owner/name repositories (default: %(default)s)",
    )
    parser.add_argument(
        "--list",
        metavar="TOML",
        type=Path,
        default=Path(__file__).with_name("public_data.toml"),
        help="another list of sources than benchmarks/public_data.toml",
    )
    options = parser.parse_intermixed_args(arguments)
    root, folders = options.root, options.folders or ["."]
    base = Path(options.source).resolve().as_uri() if Path(options.source).is_dir() else None
    listed = tomllib.loads(options.list.read_text("utf-8"))

    names = [*(name for each in listed["source"] for name in each["make"]), *listed["unavailable"]]
    for folder in folders:
        if not any(within(name, [folder]) for name in [*names, *listed["text"]]):
            known = ", ".join(sorted({Path(name).parts[0] for name in names}))
            parser.error(f"nothing is listed in {folder}. Choose from {known}")

    def wanted(name: str) -> bool:
        return within(name, folders) and not (root / name).exists()

    for name, text in listed["text"].items():
        # One subject also needs the files at the top of its dataset.
        above = any(within(folder, [str(Path(name).parent)]) for folder in folders)
        if wanted(name) or (above and not (root / name).exists()):
            write_text(root / name, text)
    failures: dict[str, str] = {}
    for source in listed["source"]:
        items = [Item(name, **fields) for name, fields in source["make"].items()]
        if items := [
            each for each in items if within(each.name, folders) and not each.is_in(root)
        ]:
            address = f"{base or options.source.rstrip('/')}/{source['repository']}"
            print(f"Fetching {address}", flush=True)
            failures |= fetch(address, source["commit"], items, root)
    unavailable = {name: why for name, why in listed["unavailable"].items() if wanted(name)}
    report("Cannot make", unavailable)
    report("Failed to make", failures)
    return int(bool(failures or (unavailable and options.folders)))


if __name__ == "__main__":
    sys.exit(main())
