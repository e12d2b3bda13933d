"""The work of install.sh, which lists the settings. Only the standard library is at hand."""

import os
import platform
import re
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
#: The oldest systems for which every pin has a wheel. `make wheels` checks these.
GLIBC, MACOS = (2, 28), (14, 0)


class InstallError(Exception):
    """What stands in the way, and the remedy."""


def numbers(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version))


def unsupported_system() -> str | None:
    """What this machine is, if the pins have no wheels for it."""
    system, machine = platform.system(), platform.machine()
    if system == "Darwin":
        release = platform.mac_ver()[0]
        if machine != "arm64":
            return "an Intel Mac, or a Python that was built for one"
        return f"macOS {release}" if numbers(release) < MACOS[:1] else None
    if system != "Linux":
        return f"{system} (on Windows, WSL 2 counts as Linux)"
    if machine not in ("x86_64", "aarch64") or sys.maxsize < 2**32:
        return f"{sys.maxsize.bit_length() + 1}-bit Linux on {machine}"
    library, release = platform.libc_ver()
    if library != "glibc":
        return "Linux without glibc, such as Alpine with musl"
    return f"Linux with glibc {release}" if numbers(release) < GLIBC else None


def check_machine() -> None:
    if found := unsupported_system():
        raise InstallError(
            f"ulfdmri needs Linux on x86-64 or arm64 with glibc {GLIBC[0]}.{GLIBC[1]} or later, "
            f"or macOS {MACOS[0]} or later on Apple silicon. This is {found}.\n"
            "Use Docker or Apptainer: see docs/clusters.md."
        )
    if sys.implementation.name != "cpython" or sysconfig.get_config_var("Py_GIL_DISABLED"):
        raise InstallError(
            "ulfdmri needs the standard CPython, not PyPy or a free-threaded build. "
            "Name one with PYTHON=..."
        )
    if not (find_spec("venv") and find_spec("ensurepip")):
        raise InstallError(
            "ulfdmri needs Python's venv and ensurepip modules. On Debian and Ubuntu: "
            f"sudo apt install python3.{sys.version_info.minor}-venv"
        )


def source_options(source: str) -> list[str]:
    """How pip is sent to an index or a folder. Without one, it looks where it always does."""
    if not source:
        return []
    return ["--index-url", source] if "://" in source else ["--no-index", "--find-links", source]


def torch_builds(python: str, version: str, options: list[str]) -> list[str]:
    """The builds of a version that pip finds, like 2.13.0+cpu. Nothing is downloaded."""
    command = [python, "-m", "pip", "index", "versions", "torch", "--only-binary=:all:", *options]
    listing = subprocess.run(command, capture_output=True, text=True).stdout
    found = re.findall(r"[^\s,]+", "".join(re.findall("Available versions:(.*)", listing)))
    return [build for build in found if build.partition("+")[0] == version]


def wrong_build(found: str, flavour: str) -> InstallError:
    return InstallError(
        f"pip found a {found} build of PyTorch, and FLAVOUR is {flavour}.\n"
        f"Set TORCH_WHEELS to the index URL that PyTorch's install page gives for {flavour}, "
        "or to a folder with that wheel. For docker build, see docs/clusters.md."
    )


@dataclass(frozen=True)
class Environment:
    folder: Path
    constraints: Path

    @property
    def python(self) -> str:
        return str(self.folder / "bin/python")

    def create(self) -> None:
        if not (self.folder / "bin/pip").exists():
            subprocess.run([sys.executable, "-m", "venv", self.folder], check=True)

    def pip(self, *arguments: str) -> None:
        # Debian 12's pip would build source packages with the setuptools that it is replacing.
        settings = {**os.environ, "PIP_USE_PEP517": "1"}
        subprocess.run([self.python, "-m", "pip", "--quiet", *arguments], env=settings, check=True)

    def install(self, *arguments: str) -> None:
        self.pip("install", "--constraint", str(self.constraints), *arguments)

    def pinned_torch(self) -> str:
        return re.findall(r"^torch==(\S+)", self.constraints.read_text(), re.MULTILINE)[0]

    def torch_flavour(self) -> str | None:
        """Which build of the pinned PyTorch is installed, if one is."""
        for path in self.folder.glob("lib/python*/site-packages/torch/version.py"):
            values = dict(re.findall(r"^(\w+).* = '(.*)'", path.read_text(), re.MULTILINE))
            if numbers(values["__version__"])[:3] == numbers(self.pinned_torch()):
                return "cuda" if "cuda" in values else "cpu"
        return None


def choose_torch(environment: Environment, flavour: str, source: str) -> list[str]:
    """What to ask of pip. Builds are named exactly, so that none of its other sources can win.

    A build's label tells its flavour, but PyPI's have none. On macOS they are for the CPU. On
    Linux they need CUDA, on arm64 too in recent versions, so there only `+cpu` is trusted.
    """
    options, version = source_options(source), environment.pinned_torch()
    if flavour == "any" or (source and not flavour) or platform.system() == "Darwin":
        return [*options, "torch"]
    builds, cpu = torch_builds(environment.python, version, options), f"{version}+cpu"
    if flavour == "cuda":
        if builds == [cpu]:
            raise wrong_build("cpu", flavour)
        return [*options, f"torch==={next((each for each in builds if each != cpu), version)}"]
    if cpu in builds:
        return [*options, f"torch==={cpu}"]
    if not source:
        return [*source_options(CPU_INDEX), f"torch==={cpu}"]
    if builds and all("+cu" in build for build in builds):
        raise wrong_build("cuda", flavour)
    return [*options, "torch"]


def install_torch(environment: Environment, flavour: str, source: str) -> None:
    """PyTorch comes first and alone, before the gigabytes that a CUDA build would bring."""
    accepted = [flavour] if flavour in ("cpu", "cuda") else ["cpu", "cuda"]
    if environment.torch_flavour() in accepted:
        return
    choice = choose_torch(environment, flavour, source)
    print("Installing PyTorch", flush=True)
    try:
        environment.install("--no-deps", "--force-reinstall", *choice)
    except subprocess.CalledProcessError:
        place = CPU_INDEX if CPU_INDEX in choice else "TORCH_WHEELS" if source else "pip's index"
        raise InstallError(
            f"PyTorch {environment.pinned_torch()} could not be installed from {place}.\n"
            "Set TORCH_WHEELS to an index URL or a folder that has its wheel for this Python."
        ) from None
    if (found := environment.torch_flavour()) and found not in accepted:
        environment.pip("uninstall", "--yes", "torch")
        raise wrong_build(found, flavour)


def install(folder: str, *arguments: str) -> None:
    flavour, source = os.environ.get("FLAVOUR", ""), os.environ.get("TORCH_WHEELS", "")
    if flavour not in ("", "cpu", "cuda", "any"):
        raise InstallError(f"FLAVOUR is {flavour}, and must be cpu, cuda or any.")
    if flavour == "cuda" and platform.system() == "Darwin":
        raise InstallError("FLAVOUR is cuda, and PyTorch has no such build for macOS.")
    check_machine()
    constraints = Path(os.environ.get("CONSTRAINTS") or CHECKOUT / "constraints.txt")
    environment = Environment(Path(folder), constraints)
    environment.create()
    install_torch(environment, flavour, source)
    print(f"Installing ulfdmri and its other libraries into {folder}", flush=True)
    environment.install(*(arguments or [str(CHECKOUT)]))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit("Usage: sh install.sh VENV [pip's arguments]")
    try:
        install(*sys.argv[1:])
    except InstallError as error:
        sys.exit(f"Error: {error}")
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
