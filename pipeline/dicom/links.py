"""The names of a session's images, and the links from its scans to their field maps."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...algorithms.dwi.phase_encoding import PhaseEncoding
from ..bids.field_maps import acquisition_time
from .selection import Item
from .series import Converted

#: Such as AP, A>>P, A-P and a2p, as a word of its own or as in SagAP.
_DIRECTION = re.compile(
    r"(?<![A-Z])([APLRHF])(?:>+|[-2])?([APLRHF])(?![A-Za-z])"
    r"|(?<![A-Za-z])([aplrhf])(?:>+|[-2])?([aplrhf])(?![A-Za-z])"
)
_REVERSED = re.compile(
    r"(?i)(?<![a-z])(rev(erse[d]?)?(pe)?|opp(osite)?|flip(ped)?|topup)(?![a-z])"
)
#: The labels of a direction that is known only as the opposite of another.
_REVERSE, _OTHER = "rev", "other"
_ECHO_PLANAR = ("dwi", "epi")


def direction_labels(items: Sequence[Item]) -> dict[Converted, str]:
    """The BIDS ``dir-`` label, such as ``AP``, of each item's main ``dwi`` or ``epi`` image.

    It comes from the tags, or else from the series' name. It is ``rev`` or ``other`` for a
    direction known only as the opposite of another, and empty if unknown.
    """
    images = [item[0] for item in items if item[0].suffix in _ECHO_PLANAR]
    labels = {image: _label(image) for image in images}
    stated = {label for label in labels.values() if label}
    for image in (each for each in images if not labels[each]):
        # Beside DTI_PA or DTI_rev alone, a plain DTI is the other direction.
        lone = (e for e in images if labels[e] in stated and labels[e][::-1] not in stated)
        if any(not _tagged(each) and _are_twins(each, image) for each in lone):
            labels[image] = _OTHER
    return labels


def without_idle(items: Sequence[Item]) -> list[Item]:
    """The groups of converted images, less the b0-only series that serve no diffusion scan.

    One serves if its phase encoding is opposite to a scan's, or if it gives a scan its missing b0.
    The others may be anatomical, and record why they are left out.
    """
    labels = direction_labels(items)
    scans = [item[0] for item in items if item[0].is_scan]

    def serves(image: Converted, scan: Converted) -> bool:
        lends = not scan.has_b0 and scan.grid.matches(image.grid)
        return not image.metadata.get("InversionTime") and (
            lends or _are_opposite(scan, image, labels)
        )

    kept = []
    for item in items:
        main = item[0]
        if main.is_scan or main.suffix not in _ECHO_PLANAR or any(serves(main, s) for s in scans):
            kept.append(item)
        else:
            main.leave_out("it has no weighted volume, and is no scan's opposite or missing b0")
    return kept


def named(
    items: Sequence[Item], labels: Mapping[Converted, str], prefix: str
) -> dict[Converted, Path]:
    """The BIDS path, within the session, of each converted image in ``items``.

    File names begin with ``prefix``, such as ``sub-01_ses-a``. The phase-encoding ``labels``
    become ``dir-`` entities only where they tell series apart, name an ``epi``, or give the
    polarity that a field map needs.
    """
    mapped = any(item[0].suffix not in _ECHO_PLANAR for item in items)
    several = len(set(labels.values())) > 1

    def key(main: Converted) -> tuple[str, str]:
        telling = several or main.suffix == "epi" or (mapped and not _tagged(main))
        kind = main.suffix if main.suffix in _ECHO_PLANAR else "field map"
        return labels.get(main, "") * telling, kind

    keys = [key(item[0]) for item in items]
    paths = {}
    seen: Counter[tuple[str, str]] = Counter()
    for item, (direction, kind) in zip(items, keys, strict=True):
        seen[direction, kind] += 1
        run = seen[direction, kind] if keys.count((direction, kind)) > 1 else None
        for image in item:
            entities = {"dir": direction, "run": run, "part": image.part}
            parts = [f"{name}-{value}" for name, value in entities.items() if value]
            name = "_".join([prefix, *parts, f"{image.suffix}.nii.gz"])
            paths[image] = Path("dwi" if kind == "dwi" else "fmap", name)
    return paths


def partners(items: Sequence[Item], labels: Mapping[Converted, str]) -> dict[Converted, Item]:
    """For each diffusion scan that has one, its best field map or opposite-encoded series.

    ``labels`` are the images' ``dir-`` labels. The same shim counts most, then an opposite
    encoding over a field map, then a stated direction, the same name and nearness in time.
    """

    def rank(scan: Converted, item: Item) -> tuple:
        other = item[0]
        times = [acquisition_time(each.metadata) for each in (scan, other)]
        apart = abs(times[0] - times[1]) if all(times) else 0
        unlike = _bare_name(scan) != _bare_name(other)
        mapped = other.suffix not in _ECHO_PLANAR
        guessed = labels.get(other) in (_REVERSE, _OTHER)
        return (
            shims_differ(scan, other),
            mapped,
            guessed,
            unlike,
            apart,
            abs(scan.number - other.number),
        )

    found = {}
    for scan in (item[0] for item in items if item[0].is_scan):
        offers = [
            item
            for item in items
            if item[0].suffix not in _ECHO_PLANAR
            or (item[0].has_b0 and _are_opposite(scan, item[0], labels))
        ]
        if offers and PhaseEncoding.of(scan.metadata):
            found[scan] = min(offers, key=partial(rank, scan))
    return found


def link_entries(
    sources: Mapping[Converted, Item], paths: Mapping[Converted, Path], folder: Path
) -> dict[Converted, dict[str, Any]]:
    """The sidecar entries, by image, that link each scan to its field map or opposite encoding.

    They are B0FieldIdentifier, B0FieldSource and IntendedFor. ``sources`` gives each scan's
    partner images, and ``paths`` are relative to ``folder``, the session's path in the dataset.
    """
    entries: dict[Converted, dict[str, Any]] = defaultdict(lambda: defaultdict(list))
    identifiers: dict[frozenset[Converted], str] = {}
    for scan, source in sources.items():
        opposite = source[0].suffix in _ECHO_PLANAR
        members = frozenset([scan, source[0]] if opposite else source)
        if members not in identifiers:
            identifiers[members] = f"{'pepolar' if opposite else 'fieldmap'}{len(identifiers) + 1}"
            for image in members:
                entries[image]["B0FieldIdentifier"].append(identifiers[members])
        entries[scan]["B0FieldSource"] = identifiers[members]
        if source[0].suffix != "dwi":
            entries[source[0]]["IntendedFor"].append(f"bids::{(folder / paths[scan]).as_posix()}")
    return entries


def shims_differ(one: Converted, other: Converted) -> bool:
    """Whether two images both state their ShimSetting, and the settings differ."""
    shims = [each.metadata.get("ShimSetting") or [] for each in (one, other)]
    return all(map(any, shims)) and shims[0] != shims[1]


def _tagged(image: Converted) -> bool:
    return "PhaseEncodingDirection" in image.metadata


def _label(image: Converted) -> str:
    if not (encoding := PhaseEncoding.of(image.metadata)):
        return ""
    name = image.origins[0].description
    said = ("".join(match).upper() for match in _DIRECTION.findall(name))
    # A name's label counts only if it lies along the axis that the tags give.
    fitting = {encoding.completed({}, label, image.grid).label(image.grid) for label in said} - {
        ""
    }
    found = encoding.label(image.grid) or (fitting.pop() if len(fitting) == 1 else "")
    return found or _REVERSE * bool(_REVERSED.search(name))


def _are_opposite(one: Converted, other: Converted, labels: Mapping[Converted, str]) -> bool:
    first, second = labels[one], labels[other]
    if {first, second} & {_REVERSE, _OTHER}:
        return bool(first and second) and first != second and _are_twins(one, other)
    return bool(first) and first == second[::-1]


def _are_twins(one: Converted, other: Converted) -> bool:
    """Whether two images share their grid, phase-encoding axis and the start of their names."""
    axes = [getattr(PhaseEncoding.of(each.metadata), "axis", None) for each in (one, other)]
    words = zip(_bare_name(one), _bare_name(other), strict=False)
    return one.grid.matches(other.grid) and axes[0] == axes[1] and all(a == b for a, b in words)


def _bare_name(image: Converted) -> list[str]:
    """The lower-case words of an image's series description, less b0 and directions like AP."""
    name = _REVERSED.sub("", _DIRECTION.sub("", image.origins[0].description))
    return [word for word in re.findall(r"[a-z\d]+", name.lower()) if word != "b0"]
