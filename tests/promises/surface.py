"""Describes what the importable ulfdmri offers, and holds that to ``released.toml``.

It uses public names only, so that it describes any release in the same way.
"""

import argparse
import inspect
import re
import tomllib
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np

import ulfdmri

RELEASED = Path(__file__).with_name("released.toml")

#: A name that matches a pattern is written only by runs that have that feature.
FEATURES = {
    "tensor": "model-tensor",
    "adc": "model-adc",
    "csd": "model-csd|param-fod",
    "rumba-tv": "model-rumbatv",
    "bias": "desc-bias",
    "fine": "res-sr",
    "upsampled": "desc-upsampled",
    "upsampled without fine": "desc-upsampled_dwimap",
    "registration": "to-atlas",
    "tracts": "tract-|desc-tract",
    "regions": "desc-regions",
    "susceptibility": "susceptibility",
    "microstructure": "model-(dki|freewater|noddi)",
    "parcellation": "seg-",
    "models": "group/(model_|retest)",
    "template": "<template>",
    "template resolution": r"res-\d",
    "reference": "desc-(reference|difference)",
    "group": "^group",
    "rish": "rish_model|desc-harmonised",
    "participant": "^(<subject>|dataset_description)",
}
#: The attributes that docs/api.md names.
_ATTRIBUTES = {
    "Scan": "data affine gradients",
    "Gradients": "bvals directions",
    "fit_tensor": "fa md ad rd v1 diffusivity s0",
    "fit_fod": "wm peaks gm csf",
}
_REPEATING = (argparse._AppendAction, argparse._CountAction)


@cache
def released():
    return tomllib.loads(RELEASED.read_text(encoding="utf-8"))


def commands():
    """The arguments of each command and subcommand. Positional ones are numbered from 1."""
    return {
        **dict(_described("ulfdmri", _parser_of(ulfdmri.run_app))),
        **dict(_described("ulfdmri-tool", _parser_of(ulfdmri.run_tool))),
    }


def _parser_of(command):
    """The parser to which a command hands its arguments."""
    stop = patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse, suppress(SystemExit):
        command([])
    return parse.call_args.args[0]


def _described(name, parser):
    arguments, nested, place = {}, {}, count(1)
    for action in parser._actions:
        entry = {"values": 1 if action.nargs is None else action.nargs}
        if action.required:
            entry["required"] = True
        if isinstance(action, _REPEATING):
            entry["repeats"] = True
        if action.choices:
            entry["choices"] = list(action.choices)
        if action.nargs == argparse.PARSER:
            nested = action.choices
        if not action.option_strings and action.nargs != argparse.PARSER:
            entry = {"name": action.metavar or action.dest, **entry}
        arguments |= dict.fromkeys(action.option_strings or [str(next(place))], entry)
    yield name, arguments
    for word, subparser in nested.items():
        yield from _described(f"{name} {word}", subparser)


def broken_commands(before, now):
    """How a command line that worked before could fail now."""
    for command, arguments in before.items():
        if command not in now:
            yield f"{command} is gone"
            continue
        for name, new in now[command].items():
            if new.get("required") and not arguments.get(name, {}).get("required"):
                yield f"{command}: {name} is now required"
        for name, old in arguments.items():
            if (new := now[command].get(name)) is None:
                yield f"{command}: {name} is gone"
            elif new["values"] != old["values"]:
                yield f"{command}: {name} takes {new['values']} values, not {old['values']}"
            elif new.get("name") != old.get("name"):
                yield f"{command}: {name} is {new.get('name')}, not {old.get('name')}"
            elif old.get("repeats") and not new.get("repeats"):
                yield f"{command}: {name} no longer repeats"
            elif "choices" in new and not set(old.get("choices", [None])) <= set(new["choices"]):
                yield f"{command}: {name} has fewer choices"


def python():
    """Each public name's parameters, its built-in base classes, and its result's attributes."""
    results, described = _results(), {}
    for name in ulfdmri.__all__:
        thing, entry = getattr(ulfdmri, name), {}
        # An exception that adds no __init__ has no signature.
        with suppress(ValueError):
            entry |= parameters(thing)
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            entry["bases"] = [c.__name__ for c in thing.__mro__[:-3] if c.__module__ == "builtins"]
        if name in results:
            entry["attributes"] = [
                a for a in _ATTRIBUTES[name].split() if hasattr(results[name], a)
            ]
        described[name] = entry
    return described


def parameters(function):
    """Those that may be given by place and by name, and any others, each with its default."""
    found = {"parameters": []}
    for each in inspect.signature(function).parameters.values():
        kind = "parameters" if each.kind == each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
        found.setdefault(kind, []).append(str(each.replace(annotation=each.empty)))
    return found


def _results():
    axes = np.vstack([np.zeros(3), np.eye(3), (1 - np.eye(3)) / np.sqrt(2)])
    gradients = ulfdmri.Gradients(np.array([0] + 6 * [1000.0]), axes)
    signal = 100 * np.exp(-gradients.bvals * (4e-4 + 1e-3 * axes[:, 0] ** 2))
    scan = ulfdmri.Scan(np.tile(signal, (4, 4, 4, 1)), np.diag([3.0, 3, 3, 1]), gradients)
    mask = np.ones((4, 4, 4), bool)
    return {
        "Scan": scan,
        "Gradients": gradients,
        "fit_tensor": ulfdmri.fit_tensor(scan, mask),
        "fit_fod": ulfdmri.fit_fod(scan, mask, response=(1.4e-3, 4e-4)),
    }


def broken_python(before, now):
    """How a call that worked before could fail now, or mean something else."""
    for name, old in before.items():
        if (new := now.get(name)) is None:
            yield f"{name} is gone"
            continue
        for key, items in old.items():
            kept = new.get(key, [])
            if not (_begins(kept, items) if key == "parameters" else set(items) <= set(kept)):
                yield f"{name}: its {key} were {items}, and are {kept}"
        for key in ("parameters", "keyword_only"):
            for added in set(new.get(key, [])) - set(old.get(key, [])):
                if "=" not in added:
                    yield f"{name}: {added} is now required"


def output_names(folder):
    """Each file of an output folder, by its path with placeholders. Figures are left out."""
    found = {}
    for path in sorted(folder.rglob("[!.]*.*")):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and not re.search(r"(^|/)(figures|\.\w+)/", name):
            for pattern, placeholder in (
                (r"ses-\w+/", ""),
                (r"sub-[^_/.]+(_(ses|acq|dir|run)-[^_]+)*_", "<scan>_"),
                (r"sub-[^_/.]+", "<subject>"),
                (r"seg-[^_]+", "seg-<name>"),
                (r"tract-(?!wholebrain)[^_]+", "tract-<Name>"),
                (r"(space|from|to)-(?!scan|atlas)[^_]+", r"\1-<template>"),
            ):
                name = re.sub(pattern, placeholder, name)
            found[name] = path
    return found


def columns(table):
    return table.read_text(encoding="utf-8").partition("\n")[0].split("\t")


def broken_outputs(before, folder, features):
    """The released files that a run with these `FEATURES` lacks, and the columns that moved."""
    absent = FEATURES.copy()
    for feature in features:
        del absent[feature]
    found = output_names(folder)
    for name in before["outputs"]["names"]:
        if any(re.search(pattern, name) for pattern in absent.values()):
            continue
        if name not in found:
            yield f"{name} is missing"
        elif name in before["columns"] and not _begins(
            columns(found[name]), before["columns"][name]
        ):
            yield f"{name} no longer begins with the columns {before['columns'][name]}"
    if "tracts" in features and (path := found.get("<subject>/dwi/<scan>_desc-tracts_stats.tsv")):
        listed = {row.partition("\t")[0] for row in path.read_text(encoding="utf-8").splitlines()}
        for tract in set(before["outputs"]["tracts"]) - listed:
            yield f"the tract {tract} is missing"


def assert_keeps_released_outputs(folder, *features):
    """A participant level's folder has every released name and column that is due."""
    broken = list(broken_outputs(released(), folder, ("participant", *features)))
    assert not broken, "\n".join(broken)


def _begins(items, first):
    return items[: len(first)] == first
