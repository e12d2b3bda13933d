"""The Nipype plugin that runs a scan's steps, and the file of ``--use-plugin`` that names it."""

import json
import math
import os
import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...algorithms.errors import InputError, warn
from ...algorithms.io.text import read_text
from .schedulers import SCHEDULERS, Needs, Scheduler

#: Between two looks at a job. All of a cluster's users share its scheduler. Chosen by hand.
_BATCH_POLL_SECONDS = 10.0
_LOCAL_POLL_SECONDS = 0.05
_EXAMPLE = "Write it like: {plugin: MultiProc, plugin_args: {n_procs: 2}}"


@dataclass(frozen=True)
class Plugin:
    """A Nipype plugin's name, its ``plugin_args``, and the seconds between polls of a step."""

    name: str = "Linear"
    arguments: dict[str, Any] = field(default_factory=dict)
    poll_seconds: float = _LOCAL_POLL_SECONDS

    @property
    def scheduler(self) -> Scheduler | None:
        """The cluster scheduler to which the plugin submits each step, or None if it is local."""
        return SCHEDULERS.get(self.name)

    @property
    def leaves_worker_clean(self) -> bool:
        """Whether a worker can run another scan after this plugin, which only Linear allows.

        Others leave processes, threads or signal handlers.
        """
        return self.name == "Linear"

    @property
    def cores(self) -> int | None:
        """The cores that the scheduler's options fix for each batch job, or else None."""
        return self.scheduler.cores(self._options()) if self.scheduler else None

    def arguments_for(self, needs: Needs) -> dict[str, Any]:
        """The user's Nipype ``plugin_args``, completed with defaults for what they leave unset.

        A batch plugin gets requests for the cores, memory and time in ``needs``. MultiProc gets
        one spawned process.
        """
        if scheduler := self.scheduler:
            ours = scheduler.requests(self._options(), needs)
            theirs = self.arguments.get(scheduler.key, "")
            return self.arguments | {scheduler.key: " ".join([*ours, *theirs.splitlines()])}
        if self.name.endswith("MultiProc"):
            # Forking after threads have started can hang.
            return {"n_procs": 1, "mp_context": "spawn"} | self.arguments
        return self.arguments

    def check_work_folder(self, folder: Path) -> None:
        """Raise `InputError` if a batch plugin's work path would need quotes in a shell.

        Nipype does not quote the path.
        """
        if self.scheduler and (found := re.search(r"[^\w@+=:,./-]", str(folder))):
            cause = f"the {self.name} plugin cannot work in a path with {found[0]!r}"
            raise InputError(folder, cause, "Give a --work-dir without it")

    def _options(self) -> str:
        """The batch scheduler's options as one string: the job template's, then the user's own."""
        assert self.scheduler
        template = self.arguments.get("template", "")
        if os.path.isfile(template):  # noqa: PTH113 (a script may be too long for a name)
            template = read_text(Path(template))
        directives = re.findall(r"^#(?:SBATCH|PBS|BSUB|OAR|\$)\s(.*)", template, re.MULTILINE)
        return " ".join([*directives, self.arguments.get(self.scheduler.key, "")])


def read_plugin(path: Path | None) -> Plugin:
    """Read the Nipype plugin that a YAML or JSON file names. Without a file, it is Linear.

    Raises `InputError` for one that is unknown, does not wait for its steps, or lacks its
    scheduler's command.
    """
    if path is None:
        return Plugin()
    content = _read_mapping(path)
    name = str(content.pop("plugin", ""))
    arguments = content.pop("plugin_args", None) or {}
    _check_that_it_waits(path, name)
    if not isinstance(arguments, dict):
        raise InputError(path, "its plugin_args are not a mapping", _EXAMPLE)
    arguments = {key: value for key, value in arguments.items() if value is not None}
    scheduler = SCHEDULERS.get(name)
    pause = content.pop("poll_seconds", _BATCH_POLL_SECONDS if scheduler else _LOCAL_POLL_SECONDS)
    if type(pause) not in (int, float) or not 0 < pause < math.inf:
        raise InputError(path, f"its poll_seconds is {pause!r}", "Give a number above 0")
    if scheduler:
        _check_scheduler(path, scheduler, arguments)
    for key in content:
        warn(f"{path}: {key} is not used. A plugin's own settings go under plugin_args.")
    return Plugin(name, arguments, pause)


def _read_mapping(path: Path) -> dict[Any, Any]:
    import yaml

    # Options that were pasted from a web page may hold no-break spaces.
    text = read_text(path).rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    try:
        try:
            # JSON may be indented with tabs, which YAML forbids.
            content = json.loads(text)
        except ValueError:
            content = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" (line {mark.line + 1})" if mark else ""
        raise InputError(path, f"it is neither YAML nor JSON{where}", _EXAMPLE) from None
    return content if isinstance(content, dict) else {}


def _check_that_it_waits(path: Path, name: str) -> None:
    from nipype.pipeline import plugins

    kind = getattr(plugins, f"{name}Plugin", None)
    if kind is None:
        raise InputError(path, "it names no Nipype plugin", _EXAMPLE)
    if not issubclass(kind, plugins.LinearPlugin | plugins.base.DistributedPluginBase):
        raise InputError(
            path,
            f"the {name} plugin does not wait for its results step by step",
            f"Use ulfdmri-tool slurm, or one of Linear, MultiProc, {', '.join(SCHEDULERS)}",
        )


def _check_scheduler(path: Path, scheduler: Scheduler, arguments: dict[str, Any]) -> None:
    for key in (scheduler.key, "template"):
        if not isinstance(arguments.get(key, ""), str):
            raise InputError(path, f"its {key} is not text", "Write it as one string, in quotes")
    if not shutil.which(scheduler.submit):
        raise InputError(
            path,
            f"its plugin needs {scheduler.submit}, which is not on the PATH",
            "Run this on the cluster, outside any container",
        )
