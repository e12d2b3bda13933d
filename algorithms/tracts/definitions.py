"""Reading bundle definitions: the shipped ones, or a user's TOML file or masks."""

import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..dwi.nifti import read_image, stem
from ..errors import InputError
from ..io.text import read_text
from .regions import Ball, Box, Definition, Mask, Region

SHIPPED = Path(__file__).with_name("bundles.toml")
#: A voxel's regions are kept as the bits of one integer.
MAX_WAYPOINTS = 12

#: Of the TOML file. One that names none is of version 1.
FORMAT_VERSION = 1
_ROLES = ("ends", "through", "avoid", "within")
_KEYS = ("name", "hemisphere", "min_length", *_ROLES)
_IMAGES = (".nii", ".nii.gz")
#: A box around the MNI152 brain, in mm. Its corners were chosen by hand.
_MNI_BRAIN = Box(np.array([[-75, -110, -75], [75, 78, 88]]))
_REGION_FORMS = (
    "Write { x = [low, high], y = [low, high], z = [low, high] }, "
    '{ centre = [x, y, z], radius = r } or { mask = "file.nii.gz" }, in MNI millimetres'
)


class _DefinitionError(Exception):
    """Raised for a fault in a bundle's definition, with a cause and a remedy as its arguments.

    The code that reads the file turns it into an `InputError` that names the file.
    """


def load_definitions(source: Path | None = None) -> list[Definition]:
    """Read bundle definitions from a TOML file, a NIfTI mask in MNI space or a folder of masks.

    Without a ``source``, they are the shipped ones. Raises `InputError` for a faulty one.
    """
    source = source or SHIPPED
    if source.is_dir():
        masks = sorted(path for path in source.glob("[!.]*") if path.name.endswith(_IMAGES))
        definitions = [_from_mask(path) for path in masks]
    elif source.name.endswith(_IMAGES):
        definitions = [_from_mask(source)]
    else:
        definitions = _from_toml(source)
    if not definitions:
        raise InputError(
            source, "it holds no bundle", "Give [[bundle]] tables, or a folder of NIfTI masks"
        )
    label, count = Counter(bundle.label.lower() for bundle in definitions).most_common(1)[0]
    if count > 1:
        raise InputError(source, f"{count} bundles are named {label!r}", "Give each its own name")
    return definitions


def definition_files(source: Path, definitions: list[Definition]) -> list[Path]:
    """The files that bundle definitions were read from: their masks, and ``source`` if a file."""
    masks = {path for bundle in definitions for path in bundle.mask_files}
    return sorted(masks if source.is_dir() else masks | {source})


def _from_mask(path: Path) -> Definition:
    """The definition of a bundle from a NIfTI mask of the whole tract, in MNI space.

    The file's name gives its name and hemisphere. Streamlines stay inside the mask, and are at
    least half as long as the diagonal of its bounding box.
    """
    words = re.findall(r"[A-Za-z0-9]+", stem(path).name)
    sided = len(words) > 1 and words[-1].lower() in ("l", "r", "left", "right")
    hemisphere = words.pop()[0].upper() if sided else None
    mask = _read_mask(path)
    length = float(np.linalg.norm(np.ptp(mask.centres, axis=0))) / 2
    try:
        return Definition(_name("".join(words)), hemisphere, within=(mask,), min_length=length)
    except _DefinitionError as error:
        raise InputError(path, *error.args) from None


def _read_mask(path: Path) -> Mask:
    values, grid = read_image(path)
    if values.size != np.prod(grid.shape):
        raise InputError(path, "it has several volumes", "Give one 3D mask per file")
    values = np.nan_to_num(values.reshape(grid.shape))
    levels = np.unique(values[values > 0])
    if not len(levels):
        raise InputError(path, "the mask is empty", "Give a mask with voxels above 0")
    if len(levels) > 1:
        raise InputError(
            path,
            f"it has {len(levels)} different values above 0, so it is a map or an atlas",
            "Threshold it, or save each label as a mask of its own",
        )
    centres = grid.to_world(np.argwhere(values > 0))
    if _MNI_BRAIN.touches(centres, 0).mean() < 0.5:
        raise InputError(
            path, "the mask lies outside the template's brain", "Give it in MNI space"
        )
    return Mask(centres, float(grid.voxel_size.max()), path)


def _from_toml(path: Path) -> list[Definition]:
    try:
        document = tomllib.loads("\n".join(read_text(path).rstrip("\x1a").splitlines()))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(path, f"it is not valid TOML: {error}", "Correct that line") from None
    if (version := document.pop("format_version", 1)) != FORMAT_VERSION:
        cause = f"its format_version is {version!r}, not {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade ulfdmri, or correct that line")
    tables = document.pop("bundle", [])
    if document or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        raise InputError(
            path,
            f"{next(iter(document), 'bundle')!r} is not a [[bundle]] table",
            "Begin each bundle with a line [[bundle]]",
        )
    definitions = []
    for number, table in enumerate(tables, start=1):
        try:
            definitions += _bundle(table, path.parent)
        except _DefinitionError as error:
            cause, remedy = error.args
            where = f"bundle {number} ({table.get('name', 'unnamed')})"
            raise InputError(path, f"in {where}, {cause}", remedy) from None
    return definitions


def _bundle(table: dict[str, Any], folder: Path) -> list[Definition]:
    if unknown := sorted(table.keys() - set(_KEYS)):
        raise _DefinitionError(f"the key {unknown[0]!r} is unknown", f"Use {', '.join(_KEYS)}")
    name = _name(table.get("name"))
    side = table.get("hemisphere")
    if side not in (None, "L", "R", "both"):
        raise _DefinitionError(
            f"hemisphere is {side!r}", 'Write "L", "R" or "both", or leave it out'
        )
    length = table.get("min_length", 0)
    if not _are_numbers([length], 1) or not 0 <= length < np.inf:
        raise _DefinitionError(f"min_length is {length!r}", "Give a length in millimetres")
    ends, through, avoid, within = (_regions(table.get(role, []), folder) for role in _ROLES)
    if len(ends) not in (0, 2):
        raise _DefinitionError(
            "ends does not hold two regions", "Give two, or list one under through"
        )
    if len(through) > MAX_WAYPOINTS:
        raise _DefinitionError(
            f"through holds {len(through)} regions", f"Give at most {MAX_WAYPOINTS}"
        )
    if not (through or ends or within):
        raise _DefinitionError("there is no region to seed from", "Add through, ends or within")

    hemisphere = "R" if side == "both" else side
    bundle = Definition(name, hemisphere, ends, through, avoid, within, length)
    if hemisphere and all(_is_beside(region, hemisphere) for region in through or ends or within):
        raise _DefinitionError(
            f"hemisphere is {side!r}, but its regions lie on the other side",
            'x is positive on the right, and "both" is written for the right',
        )
    return [bundle.on_the_left(), bundle] if side == "both" else [bundle]


def _is_beside(region: Region, hemisphere: str) -> bool:
    """Whether a region in MNI space lies wholly outside a ``hemisphere``, ``L`` or ``R``."""
    return not np.any(region.x_range * (1 if hemisphere == "R" else -1) >= 0)


def _name(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9]{1,64}", name):
        raise _DefinitionError(
            "the name is missing or cannot be a BIDS label", "Use 1 to 64 ASCII letters and digits"
        )
    if name.lower() == "wholebrain":
        raise _DefinitionError("the name is that of the whole-brain tractogram", "Choose another")
    return name


def _regions(entries: Any, folder: Path) -> tuple[Region, ...]:
    listed = entries if isinstance(entries, list) else [entries]
    return tuple(_region(entry, folder) for entry in listed)


def _region(entry: Any, folder: Path) -> Region:
    keys = set(entry) if isinstance(entry, dict) else set()
    if keys == {"mask"} and isinstance(entry["mask"], str):
        return _read_mask(folder / entry["mask"])
    if keys in ({"centre", "radius"}, {"center", "radius"}):
        centre = entry.get("centre", entry.get("center"))
        radius = entry["radius"]
        if _are_numbers(centre, 3) and _are_numbers([radius], 1) and 0 < radius < np.inf:
            if not _MNI_BRAIN.touches(np.array(centre, float), radius):
                raise _DefinitionError(f"{entry} lies outside the template's brain", _REGION_FORMS)
            return Ball(np.array(centre, float), radius)
    if keys and keys <= set("xyz"):
        sides = [entry.get(axis, [-np.inf, np.inf]) for axis in "xyz"]
        if all(_are_numbers(side, 2) for side in sides):
            low, high = corners = np.sort(np.array(sides, float)).T
            if np.any(low > _MNI_BRAIN.corners[1]) or np.any(high < _MNI_BRAIN.corners[0]):
                raise _DefinitionError(f"{entry} lies outside the template's brain", _REGION_FORMS)
            return Box(corners)
    raise _DefinitionError(f"{entry!r} is not a region", _REGION_FORMS)


def _are_numbers(values: Any, count: int) -> bool:
    return (
        isinstance(values, list)
        and len(values) == count
        and all(type(value) in (int, float) and value == value for value in values)
    )
