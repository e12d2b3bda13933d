"""`make wheels`: every dependency is pinned, and each pin has a wheel for each platform.

pip reads a wheel's metadata without downloading the rest, where the index allows that.
"""

import configparser
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from .install import CHECKOUT, GLIBC, MACOS, source_options, torch_builds

PYTHONS = ["3.11", "3.12", "3.13", "3.14"]
MACHINES = [("Linux", "x86_64"), ("Linux", "aarch64"), ("Darwin", "arm64")]
#: Published only as source, in pure Python, so that pip builds them without a compiler.
SOURCE_ONLY = {"docopt", "neurocombat"}
DRY_RUN = """install --dry-run --target=unused --quiet --report=- --ignore-installed --no-deps
    --only-binary=:all: --use-feature=fast-deps"""


@dataclass(frozen=True)
class Target:
    system: str
    machine: str
    python: str

    def __str__(self) -> str:
        return f"{self.system} {self.machine}, Python {self.python}"

    def options(self) -> list[str]:
        """pip knows that older macOS tags fit, but must be told each older Linux one."""
        if self.system == "Darwin":
            tags = [f"macosx_{MACOS[0]}_{MACOS[1]}"]
        else:
            tags = [*(f"manylinux_2_{minor}" for minor in range(GLIBC[1], 4, -1)), "manylinux2014"]
        platforms = [f"--platform={tag}_{self.machine}" for tag in tags]
        return [f"--python-version={self.python}", *platforms]

    def needs(self, requirement: Requirement, extras: set[str]) -> bool:
        """pip would judge a marker by this machine, whatever its --platform."""
        values = {
            "platform_system": self.system,
            "sys_platform": self.system.lower(),
            "platform_machine": self.machine,
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
        }
        marker = requirement.marker
        return not marker or any(marker.evaluate(values | {"extra": e}) for e in {"", *extras})


@dataclass(frozen=True)
class Package:
    requires: list[str]
    pythons: str = ""
    universal: bool = False


def read_pins(path: Path) -> dict[str, str]:
    pairs = re.findall(r"^([\w.-]+)==(\S+)", path.read_text(), re.MULTILINE)
    return {canonicalize_name(name): version for name, version in pairs}


def find_wheels(pins: dict[str, str], target: Target) -> dict[str, Package]:
    """The pins that have a wheel. pip stops at the first without, and is then asked again."""
    command = [sys.executable, "-m", "pip", *DRY_RUN.split(), *target.options()]
    left = dict(pins)
    while left:
        wanted = [f"{name}=={version}" for name, version in left.items()]
        run = subprocess.run([*command, *wanted], capture_output=True, text=True)
        if run.returncode == 0:
            return {
                canonicalize_name(each["metadata"]["name"]): Package(
                    each["metadata"].get("requires_dist", []),
                    each["metadata"].get("requires_python", ""),
                    each["download_info"]["url"].endswith("-none-any.whl"),
                )
                for each in json.loads(run.stdout)["install"]
            }
        missing = re.search(r"No matching distribution found for ([\w.-]+)==", run.stderr)
        if not missing:
            sys.exit(run.stderr)
        del left[missing[1]]
    return {}


def find_others(pins: dict[str, str], target: Target) -> dict[str, Package]:
    """Those whose metadata is read from this environment. PyTorch's may be inside CUDA builds."""
    names = SOURCE_ONLY & set(pins)
    options = [*target.options(), *source_options(os.environ.get("TORCH_WHEELS", ""))]
    if "torch" in pins and torch_builds(sys.executable, pins["torch"], options):
        names.add("torch")
    cuda = ("nvidia-", "cuda-", "triton")
    return {
        name: Package(
            [line for line in metadata.requires(name) or [] if not line.startswith(cuda)]
        )
        for name in names
    }


def needed(roots: list[str], packages: dict[str, Package], target: Target) -> set[Requirement]:
    """Every requirement on this target, indirect ones too."""
    found: set[Requirement] = set()
    queue = [each for each in map(Requirement, roots) if target.needs(each, set())]
    while queue:
        requirement = queue.pop()
        package = packages.get(canonicalize_name(requirement.name))
        if package and requirement not in found:
            further = map(Requirement, package.requires)
            queue += [each for each in further if target.needs(each, requirement.extras)]
        found.add(requirement)
    return found


def faults(roots: list[str], pins: dict[str, str], targets: list[Target]) -> Iterator[str]:
    def survey(target: Target, known: dict[str, Package]) -> dict[str, Package]:
        asked = {name: pins[name] for name in pins if name not in {*known, *SOURCE_ONLY, "torch"}}
        return known | find_wheels(asked, target) | find_others(pins, target)

    first = survey(targets[0], {})
    universal = {name: package for name, package in first.items() if package.universal}
    with ThreadPoolExecutor(6) as pool:
        surveys = [first, *pool.map(lambda target: survey(target, universal), targets[1:])]
    unused = set(pins)
    for target, packages in zip(targets, surveys, strict=True):
        for requirement in sorted(needed(roots, packages, target), key=str):
            name = canonicalize_name(requirement.name)
            unused.discard(name)
            if name not in pins:
                yield f"{name} is not pinned: {target}"
            elif name not in packages or target.python not in SpecifierSet(packages[name].pythons):
                yield f"{name} {pins[name]} has no wheel: {target}"
            elif not requirement.specifier.contains(pins[name], prereleases=True):
                yield f"{name} {pins[name]} is not {requirement.specifier}: {target}"
    yield from (f"{name} is pinned, and nothing needs it" for name in sorted(unused))


def declared(section: str, option: str) -> list[str]:
    config = configparser.ConfigParser()
    config.read(CHECKOUT / "setup.cfg")
    return config[section][option].strip().splitlines()


def check_wheels() -> None:
    roots = declared("options", "install_requires") + declared("options.extras_require", "test")
    pins = read_pins(CHECKOUT / "constraints.txt")
    targets = [Target(*machine, python) for machine in MACHINES for python in PYTHONS]
    if found := dict.fromkeys(faults(roots, pins, targets)):
        sys.exit("\n".join(found))
    sources = sorted(SOURCE_ONLY & set(pins))
    print(f"{len(pins) - len(sources)} pins have wheels for:", *targets, sep="\n  ")
    print("Only as source, in pure Python:", ", ".join(sources))


if __name__ == "__main__":
    check_wheels()
