"""TemplateFlow files that are already on this machine. Nothing is ever downloaded."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from platformdirs import user_cache_path

from ...algorithms import mni152
from ...algorithms.errors import InputError, listed
from ...algorithms.registration.spaces import shares_atlas_space
from ...workflows.settings import OutputSpace

#: A kind of image is any of these sets of entities, apart from its cohort and resolution.
Kind = Sequence[Mapping[str, str]]
_T1W: Kind = [{"suffix": "T1w"}]
_BRAIN_MASK: Kind = [{"desc": "brain", "suffix": "mask"}, {"label": "brain", "suffix": "mask"}]
_ATLAS_SPACE = "MNI152NLin2009cAsym"
_SHIPPED = "MNI152NLin2009aSym"
_EXTENSIONS = (".nii", ".nii.gz")
_PLACEHOLDERS = "templateflow/conf/templateflow-skel.zip"


@dataclass(frozen=True)
class _Image:
    """A TemplateFlow image file, and whether it is ``fetched`` or only listed.

    ``cohort`` and ``resolution`` are TemplateFlow's indices, and ``kind`` holds the other entities
    and the suffix of its name.
    """

    path: Path
    cohort: int | None
    resolution: int | None
    kind: Mapping[str, str]
    fetched: bool

    @classmethod
    def named(cls, path: Path, fetched: bool) -> "_Image":
        _, *pairs, suffix = path.name.partition(".")[0].split("_")
        kind = dict(pair.partition("-")[::2] for pair in pairs) | {"suffix": suffix}
        cohort, resolution = (_pop_index(kind, key) for key in ("cohort", "res"))
        return cls(path, cohort, resolution, kind, fetched)


def find_output_space(specification: str) -> OutputSpace:
    """Find the T1w image, and any brain mask needed, of ``TEMPLATE[:cohort-N][:res-N]``.

    The default TemplateFlow resolution index is 2, which is 2 mm in MNI. Where TemplateFlow has
    not fetched MNI152NLin2009aSym, the package's own copy serves.
    """
    label, given = _parsed(specification)
    kinds = [_T1W] if shares_atlas_space(label) else [_T1W, _BRAIN_MASK]
    try:
        image, *mask = _find(specification, kinds, usual=(2, 1))
    except InputError:
        if not re.fullmatch(f"{_SHIPPED}(:res-0?[12])?", specification):
            raise
        return OutputSpace(label, given.get("res"), mni152.T1W, None, int(given.get("res", 1)))
    cohort = f"+{given['cohort']}" if "cohort" in given else ""
    return OutputSpace(label + cohort, given.get("res"), image, mask[0] if mask else None)


def find_tissue_maps(specification: str) -> list[Path]:
    """The paths of a TemplateFlow template's white and grey matter probability maps, in order.

    ``specification`` is ``TEMPLATE[:cohort-N][:res-N]``.
    """
    kinds = [[{"label": tissue, "suffix": "probseg"}] for tissue in ("WM", "GM")]
    return _find(specification, kinds, usual=(1, 2))


def find_atlas(specification: str) -> tuple[Path, Path]:
    """The paths of a TemplateFlow parcellation's label image and its table of region names.

    ``specification`` is ``ATLAS[:desc-X][:res-N]``, and the image is in MNI152NLin2009cAsym.
    """
    name, given = _parsed(specification)
    resolution = _pop_index(given, "res")
    wanted = {"atlas": name, "suffix": "dseg", **given}
    known = _at_home(_ATLAS_SPACE) + _catalogue(_ATLAS_SPACE)
    kinds = {
        str(sorted(each.kind.items())): each.kind
        for each in known
        if wanted.items() <= each.kind.items()
    }
    if len(kinds) != 1:
        choices = sorted(
            {
                _atlas_name(kind)
                for kind in kinds.values() or (each.kind for each in known)
                if "atlas" in kind and kind["suffix"] == "dseg"
            }
        )
        cause = (
            f"it names {'several atlases' if kinds else 'no file, and no atlas'} of "
            f"TemplateFlow's {_ATLAS_SPACE}"
        )
        raise InputError(
            specification, cause, f"Give a NIfTI file, or one of {listed(choices, 12)}"
        )
    (image,) = _find(
        _ATLAS_SPACE + f":res-{resolution}" * bool(resolution), [list(kinds.values())], (1, 2)
    )
    table = image.with_name(re.sub(r"_res-\d+|\.nii.*", "", image.name) + ".tsv")
    if not table.is_file() or not table.stat().st_size:
        remedy = (
            f"With a network, run `templateflow get {_ATLAS_SPACE} --atlas {name} --extension "
            ".tsv`"
        )
        raise InputError(table, "the atlas's table of names is not fetched", remedy)
    return image, table


def _atlas_name(kind: Mapping[str, str]) -> str:
    more = (f"{key}-{value}" for key, value in kind.items() if key not in ("atlas", "suffix"))
    return ":".join([kind["atlas"], *more])


def _find(specification: str, kinds: Sequence[Kind], usual: Sequence[int]) -> list[Path]:
    """The path of a fetched TemplateFlow image of each kind, for ``TEMPLATE[:cohort-N][:res-N]``.

    A kind lists the sets of entities that will do, and ``usual`` the resolution indices to prefer.
    Raises `InputError` if one is lacking, with any commands that would fetch it.
    """
    label, given = _parsed(specification)
    cohort, resolution = (_pop_index(given, key) for key in ("cohort", "res"))
    if given:
        raise InputError(
            specification, "it names no template", "Write TEMPLATE[:cohort-N][:res-N]"
        )
    images = _at_home(label)
    chosen = _chosen(images, kinds, cohort, resolution, usual)
    if chosen and all(image.fetched for image in chosen):
        return [image.path for image in chosen]

    images = images + _catalogue(label)
    chosen = _chosen(images, kinds, cohort, resolution, usual)
    cause = f"the template {specification} has no fetched file"
    if not chosen:
        raise InputError(_home(), *_why_none(cause, label, images, kinds, cohort))
    commands = " && ".join(_fetch_command(label, image) for image in chosen if not image.fetched)
    remedy = (
        f"With a network, run `{commands}`, or point TEMPLATEFLOW_HOME to a folder that has it"
    )
    raise InputError(_home(), cause, remedy)


def _chosen(
    images: Sequence[_Image],
    kinds: Sequence[Kind],
    cohort: int | None,
    resolution: int | None,
    usual: Sequence[int],
) -> list[_Image]:
    """Choose a template's image of each kind in a cohort, or none at all if a kind is lacking.

    A kind lists the sets of entities that will do. Only the first image must have the index
    ``resolution``, if that is given. Fetched images are preferred, then the first image's
    resolution, and then those in ``usual``, in order.
    """
    chosen: list[_Image] = []
    for kind in kinds:
        order = [*(image.resolution for image in chosen[:1]), *usual]
        candidates = [
            image
            for image in images
            if image.kind in kind and image.cohort == cohort
            if chosen or resolution in (None, image.resolution)
        ]
        if not candidates:
            return []
        ranks = [(not c.fetched, [*order, c.resolution].index(c.resolution)) for c in candidates]
        chosen.append(candidates[ranks.index(min(ranks))])
    return chosen


def _why_none(
    cause: str, label: str, images: Sequence[_Image], kinds: Sequence[Kind], cohort: int | None
) -> tuple[str, str]:
    """The cause and the remedy to report when TemplateFlow lists no suitable template image.

    ``images`` are all that it lists for the template ``label``, and ``kinds`` and ``cohort`` are
    what was sought. ``cause`` is the start of the message.
    """
    usable = sorted(
        {
            (image.cohort or 0, image.resolution or 0)
            for image in images
            if image.kind in kinds[0] and _chosen(images, kinds, image.cohort, None, ())
        }
    )
    if not images:
        return f"{cause}, and TemplateFlow has none of that name", "Check its spelling and case"
    if not usable:
        needed = " and ".join(" ".join(kind[0].values()) for kind in kinds)
        return f"{cause}, and TemplateFlow lacks its {needed}", "Choose another template"
    cohorts = sorted({each for each, _ in usable})
    if (cohort or 0) not in cohorts:
        names = [label + f":cohort-{each}" * bool(each) for each in cohorts]
        cause = f"{cause}, since it has no such cohort" if cohort else f"{label} needs a cohort"
    else:
        prefix = label + f":cohort-{cohort}" * bool(cohort)
        names = [
            prefix + f":res-{res}" * bool(res) for each, res in usable if each == (cohort or 0)
        ]
        cause = f"{cause}, since it has no such resolution"
    return cause, f"Choose {' or '.join(names)}"


def _fetch_command(label: str, image: _Image) -> str:
    """The ``templateflow get`` command that fetches an image of the template ``label``.

    It has no way to ask for the absence of an entity, so it may fetch a few more.
    """
    entities = {"cohort": image.cohort, "resolution": image.resolution, **image.kind}
    options = (f"--{key} {value}" for key, value in entities.items() if value is not None)
    return " ".join(["templateflow get", label, *options])


def _at_home(label: str) -> list[_Image]:
    # Importing TemplateFlow fills an empty home with thousands of placeholders.
    if not (_home() / f"tpl-{label}").is_dir():
        return []
    files = sorted(_client(_home()).ls(label, extension=list(_EXTENSIONS)))
    return [_Image.named(path, path.is_file() and path.stat().st_size > 0) for path in files]


@cache
def _client(home: Path) -> Any:
    from templateflow import TemplateFlowClient

    return TemplateFlowClient(home, autoupdate=False)


def _catalogue(label: str) -> list[_Image]:
    """All images of the template ``label`` that TemplateFlow can fetch, from its shipped index."""
    with ZipFile(str(distribution("templateflow").locate_file(_PLACEHOLDERS))) as archive:
        names = sorted(name for name in archive.namelist() if name.startswith(f"tpl-{label}/"))
    return [_Image.named(Path(name), False) for name in names if name.endswith(_EXTENSIONS)]


def _parsed(specification: str) -> tuple[str, dict[str, str]]:
    label, *modifiers = specification.split(":")
    return label, dict(modifier.partition("-")[::2] for modifier in modifiers)


def _pop_index(entities: dict[str, str], key: str) -> int | None:
    return int(entities.pop(key)) if entities.get(key, "").isdecimal() else None


def _home() -> Path:
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_path("templateflow")).absolute()
