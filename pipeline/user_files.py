"""The files that flags name. They are checked before any scan is processed."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..algorithms.errors import InputError
from ..algorithms.learning.devices import choose_device
from ..algorithms.text import read_text
from ..algorithms.tracts.definitions import definition_files
from ..workflows.settings import Settings
from .provenance import digest


def check_settings(settings: Settings) -> str:
    """Refuse what the settings name but cannot be used. Returns a digest of all of it."""
    files = []
    if settings.device == "cuda":
        choose_device(settings.device)
    if settings.atlas:
        from ..algorithms.preprocess.template.atlas import load_atlas

        load_atlas(settings.atlas)
        files.append(settings.atlas)
    if settings.bundles:
        files += definition_files(settings.bundles)
    # A file's content matters, and not where it is mounted.
    paths: dict[str, Any] = {
        name: Path() for name, value in vars(settings).items() if isinstance(value, Path)
    }
    return digest(files, repr(replace(settings, **paths)))


def read_plugin(path: Path | None) -> dict[str, Any]:
    """The ``plugin`` and ``plugin_args`` for Nipype."""
    if path is None:
        return {"plugin": "Linear", "plugin_args": {}}
    import yaml
    from nipype.pipeline import plugins

    example = "Write it like: {plugin: MultiProc, plugin_args: {n_procs: 2}}"
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError:
        raise InputError(path, "it is neither YAML nor JSON", example) from None
    if not isinstance(content, dict) or not hasattr(plugins, f"{content.get('plugin')}Plugin"):
        raise InputError(path, "it names no Nipype plugin", example)
    if content["plugin"].endswith("Graph"):
        raise InputError(
            path, "a Graph plugin does not wait for its results", "Use ulfdmri-tool slurm"
        )
    arguments = content.get("plugin_args") or {}
    if not isinstance(arguments, dict):
        raise InputError(path, "its plugin_args are not a mapping", example)
    return {"plugin": content["plugin"], "plugin_args": arguments}
