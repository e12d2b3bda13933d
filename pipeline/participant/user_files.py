"""The files that flags name. They are checked before any scan is processed."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...algorithms.dwi.fsl_tables import read_table
from ...algorithms.errors import InputError
from ...algorithms.fod.shd.configurations import FORMAT as SHD
from ...algorithms.io.text import read_text
from ...algorithms.learning.devices import choose_device
from ...algorithms.registration.atlas import load_atlas
from ...algorithms.superres.diffsr.configurations import FORMAT as DIFFSR
from ...algorithms.superres.pccnn.configurations import FORMAT as PCCNN
from ...algorithms.tracts.definitions import definition_files, load_definitions
from ...workflows.settings import Settings
from ..bids.provenance import digest
from ..bids.reference import check_reference_folder
from ..bids.templates import find_output_space


def resolve_settings(args: Namespace) -> tuple[Settings, str]:
    """The settings, and a digest of them and of the files that they name."""
    values = {field.name: getattr(args, field.name) for field in fields(Settings)}
    values["response"] = args.response and tuple(args.response)
    values["upsampling_table"] = args.upsampling_table and tuple(args.upsampling_table)
    values["output_spaces"] = tuple(dict.fromkeys(map(find_output_space, args.output_spaces)))
    settings = Settings(**values)
    if settings.device == "cuda":
        choose_device(settings.device)

    files = [
        path for space in settings.output_spaces for path in (space.image, space.mask) if path
    ]
    if settings.reference:
        check_reference_folder(settings.reference, args.output_dir)
    if settings.atlas:
        load_atlas(settings.atlas)
        files.append(settings.atlas)
    for model in (SHD, DIFFSR, PCCNN):
        if path := values[f"{model.name}_weights"]:
            model.read(path)
            files.append(path)
    if settings.upsampling_table:
        read_table(*settings.upsampling_table)
        files += settings.upsampling_table
    if settings.bundles:
        definitions = load_definitions(settings.bundles)
        files += definition_files(settings.bundles, definitions)
        # A mask's file name is its tract's name.
        values["bundles"] = [bundle.label for bundle in definitions]
    # A file's content matters, and not where it is mounted.
    values = {name: isinstance(value, Path) or value for name, value in values.items()}
    values |= {
        "output_spaces": args.output_spaces,
        "upsampling_table": bool(args.upsampling_table),
    }
    return settings, digest(files, repr(values))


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
