"""The rules for the files that .bidsignore hides from the validator.

They are the BIDS schema's, and those of its drafts for diffusion models (BEP016, text of
2025-11-14) and tractograms (BEP046, text of 2026-07-05).
"""

import json
import re
from functools import cache

import nibabel as nib
from bidsschematools.schema import load_schema

#: Entities that the schema lacks, by the one that they follow. The last are of transforms.
_DRAFT_ENTITIES = {"space": "tract track model param", "proc": "from to mode"}
_REQUIRED_ENTITIES = {"dwimap": "model param", "xfm": "from to mode"}
_TRACKING_METHODS = "act eudx fact ifod sdstream tensor pft ptt set"

#: Released names depart from the drafts in these ways, and must stay. Neither map is a model's.
_NOT_OF_A_MODEL = re.compile(r"desc-(bias|difference)_dwimap")
_OWN_TRACKING_METHODS = "probabilistic deterministic"

#: Each type of orientation encoding, and whether it can have so many volumes.
_ENCODINGS = {
    "scalar": lambda volumes: True,
    "amplitudes": lambda volumes: True,
    "dec": lambda volumes: volumes == 3,
    "unitspherical": lambda volumes: volumes % 2 == 0,
    "spherical": lambda volumes: volumes % 3 == 0,
    "unit3vector": lambda volumes: volumes % 3 == 0,
    "3vector": lambda volumes: volumes % 3 == 0,
    "tensor": lambda volumes: volumes == 6,
    "sh": lambda volumes: volumes in map(_harmonic_count, range(0, 32, 2)),
}
#: A rule is a key's path, and its type or its allowed values. A path in brackets is optional.
_MODEL = {
    "Model": dict,
    "[Model.Description]": str,
    "[Model.Parameters]": dict,
    "[Model.Parameters.FitMethod]": ("ols", "wls", "iwls", "nlls"),
    "[Model.Parameters.Iterations]": int,
    "[NonNegativity]": ("regularized", "constrained"),
    "[ResponseFunction.Type]": ("eigen", "zsh"),
}
_ORIENTATION = {
    "OrientationEncoding.Type": tuple(_ENCODINGS),
    "OrientationEncoding.EncodingAxis": (3,),
    "OrientationEncoding.Reference": ("xyz", "ijk", "bvec"),
}
_TRACTOGRAM = {
    "StreamlineSeeding.Sources": list,
    "StreamlinePropagation.Algorithm.Name": str,
    "StreamlinePropagation.Interpolation": object,
    "StreamlinePropagation.InterpolationOrder": int,
    "StreamlinePropagation.Source": str,
    "StreamlineTermination": object,
    "StreamlineAcceptanceCriteria": object,
}


@cache
def entity_order():
    schema = load_schema()
    order = [schema.objects.entities[entity].name for entity in schema.rules.entities]
    for before, drafted in _DRAFT_ENTITIES.items():
        place = order.index(before) + 1
        order[place:place] = [key for key in drafted.split() if key not in order]
    return order


def parse(name):
    """A file name's entities as (key, label) pairs, and its suffix."""
    *parts, suffix = name.partition(".")[0].split("_")
    return [part.partition("-")[::2] for part in parts], suffix


def name_faults(name):
    pairs, suffix = parse(name)
    keys, labels = [key for key, _ in pairs], dict(pairs)
    if keys != [key for key in entity_order() if key in keys]:
        yield "its entities are unknown, repeated or out of order"
    if not all(re.fullmatch("[0-9a-zA-Z]+", label) for label in [*labels.values(), suffix]):
        yield "a label is not alphanumeric"
    for key in _REQUIRED_ENTITIES.get(suffix, "").split():
        if key not in keys and not _NOT_OF_A_MODEL.search(name):
            yield f"it lacks the entity {key}"
    if labels.get("hemi", "L") not in ("L", "R"):
        yield "hemi is neither L nor R"
    if labels.get("track", "act") not in f"{_TRACKING_METHODS} {_OWN_TRACKING_METHODS}".split():
        yield "its tracking method is unknown"


def sidecar_faults(path):
    """Of an image or a tractogram."""
    stem = path.with_name(path.name.partition(".")[0])
    if not stem.with_suffix(".json").is_file():
        yield "it has no sidecar"
        return
    sidecar, (pairs, suffix) = json.loads(stem.with_suffix(".json").read_text()), parse(path.name)
    if "res" in dict(pairs):
        yield from _faults(sidecar, {"Resolution": object})
    if suffix == "dwi":
        yield from _faults(sidecar, {"SkullStripped": bool})
        for table in (".bval", ".bvec"):
            if not stem.with_suffix(table).is_file():
                yield f"it has no {table}"
    elif suffix == "tractogram":
        yield from _faults(sidecar, _TRACTOGRAM)
        for source in sidecar.get("StreamlineSeeding", {}).get("Sources", []):
            yield from _faults(source, {"Type": str, "Source": str})
    elif suffix == "dwimap" and not _NOT_OF_A_MODEL.search(path.name):
        yield from _faults(sidecar, _MODEL)
        if len(shape := nib.load(path).shape) > 3:
            yield from list(_faults(sidecar, _ORIENTATION)) or _encoding_faults(sidecar, shape[3])


def _encoding_faults(sidecar, volumes):
    encoding = sidecar["OrientationEncoding"]
    if not _ENCODINGS[encoding["Type"]](volumes):
        yield f"{volumes} volumes cannot be of the type {encoding['Type']}"
    if encoding["Type"] == "tensor":
        yield from _faults(encoding, {"TensorRank": (2,)})
    if encoding["Type"] == "sh":
        # The draft's prose spells these keys so. Its schema has SphericalHarmonics.
        degrees = tuple(n for n in range(0, 32, 2) if _harmonic_count(n) == volumes)
        basis = ("mrtrix3", "descoteaux")
        yield from _faults(
            encoding, {"SphericalHarmonicBasis": basis, "[SphericalHarmonicDegree]": degrees}
        )


def _harmonic_count(degree):
    return (degree + 1) * (degree + 2) // 2


def _faults(sidecar, rules):
    for rule, allowed in rules.items():
        value, name = sidecar, rule.strip("[]")
        for key in name.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        if value is None:
            if name == rule:
                yield f"it lacks {name}"
        elif not (value in allowed if isinstance(allowed, tuple) else isinstance(value, allowed)):
            yield f"its {name} cannot be {value!r}"


def assert_follows_bids_drafts(folder):
    """Every file in the dwi folders of an output folder has a right name and sidecar."""
    paths, faults = sorted(folder.glob("**/dwi/sub-*")), []
    assert paths, f"{folder} holds no derivatives"
    for path in paths:
        found = list(name_faults(path.name))
        if path.suffix in (".gz", ".trx", ".tck", ".trk"):
            found += sidecar_faults(path)
        faults += [f"{path.name}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)
