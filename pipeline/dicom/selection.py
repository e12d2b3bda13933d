"""Which of a session's converted images go into the dataset, and which belong together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...algorithms.dwi.phase_encoding import PhaseEncoding
from .series import Converted

#: Images that share a name's entities. The first is the main one, such as a field map's phase.
Item = list[Converted]
#: In seconds. Echoes that are further apart wrap too often to be meant as a field map.
_LONGEST_GAP = 0.012
_UNUSED = {
    "ADC": "the scanner's ADC map, which the scan's own b0 makes needless",
    "map": "a map that the scanner derived",
    "complex": "a real or an imaginary image",
    "magnitude": "no diffusion scan and no field map, so it may show the face",
    "phase": "a phase image without a second echo or a magnitude, and so no field map",
    "fieldmap": "a field map without its magnitude image",
    "dwi": "a phase image without its diffusion series",
}


def selected(images: Sequence[Converted]) -> list[Item]:
    """Choose the converted images to import, and group them in scanning order.

    A group is a diffusion series with any phase image or ADC map, or the images of one field map.
    Each image that is left out records why with its series.
    """
    left = list(images)

    def take(candidates: Iterable[Converted], near: Converted) -> Converted | None:
        found = (each for each in candidates if each in left and each.grid.matches(near.grid))
        if nearest := min(found, key=lambda each: abs(each.number - near.number), default=None):
            left.remove(nearest)
        return nearest

    items = []
    series = [each for each in images if each.suffix == "dwi" and not each.part]
    for image in series:
        left.remove(image)
        if full := next((each for each in series if _is_trace_of(image, each)), None):
            image.leave_out(f"the scanner's trace of series {full.number}")
            continue
        item = [image if image.is_scan else _unweighted(image, series)]
        phases = (e for e in images if e.part and np.array_equal(e.bvals, image.bvals))
        if image.is_scan and (phase := take(phases, image)):
            metadata = {**phase.metadata, "Units": phase.metadata.get("Units", "arbitrary")}
            item = [replace(image, part="mag"), replace(phase, metadata=metadata)]
        lent = any(
            each.has_b0 and each.grid.matches(image.grid) and not each.is_scan for each in series
        )
        if not (image.has_b0 or lent) and (
            adc := take((e for e in images if e.suffix == "ADC"), image)
        ):
            item.append(adc)
        items.append(item)
    for fields, magnitudes in _field_maps(images):
        if item := _field_map(fields, magnitudes):
            items.append(item)
            left = [each for each in left if each not in (*fields, *magnitudes)]
    for image in left:
        image.leave_out(_UNUSED[image.suffix])
    return sorted(items, key=lambda item: item[0].number)


def _is_trace_of(image: Converted, full: Converted) -> bool:
    """Whether ``image`` is the trace that the scanner averaged from the directions of ``full``."""
    return (
        image.is_scan
        and not image.vectors.any()
        and bool(full.vectors.any())
        and _same_sequence(image, full, "EchoTime")
        and all(np.isclose(full.bvals, b, 0.05, 20).any() for b in image.bvals)
    )


def _same_sequence(one: Converted, other: Converted, *entries: str) -> bool:
    same = (one.metadata.get(key) == other.metadata.get(key) for key in entries)
    return one.grid.matches(other.grid) and all(same)


def _unweighted(image: Converted, series: Sequence[Converted]) -> Converted:
    """A b0-only image with the suffix ``epi`` if it can be such a field map, or else unchanged.

    BIDS lets it be an ``epi`` only with its polarity and readout time. It stays a ``dwi`` run if
    it lends its b0 to a scan among the session's ``series``.
    """
    encoding = PhaseEncoding.of(image.metadata)
    lends = any(
        each.is_scan and not each.has_b0 and _same_sequence(image, each, "PhaseEncodingDirection")
        for each in series
    )
    return (
        replace(image, suffix="epi")
        if encoding and encoding.voxels_per_hertz and not lends
        else image
    )


def _field_maps(images: Sequence[Converted]) -> Iterator[tuple[Item, Item]]:
    """Yield the candidates for field maps: a series' phase or Hz images, and their magnitudes.

    The magnitudes are of the nearest series with the same grid and protocol. Both lists are sorted
    by echo time.
    """

    def of(source: Converted, *suffixes: str) -> Item:
        own = (
            each for each in images if each.origins == source.origins and each.suffix in suffixes
        )
        return sorted(own, key=lambda each: each.metadata.get("EchoTime", 0))

    sources = {each.origins: each for each in images if each.suffix in ("phase", "fieldmap")}
    for source in sources.values():
        alike = [
            each
            for each in images
            if each.suffix == "magnitude"
            and _same_sequence(each, source, "RepetitionTime", "ProtocolName")
        ]
        if alike:
            # A scanner stores the magnitudes with their phases, or just before them.
            nearest = min(alike, key=lambda each: abs(each.number + 0.25 - source.number))
            yield of(source, "fieldmap") or of(source, "phase"), of(nearest, "magnitude")


def _field_map(fields: Item, magnitudes: Item) -> Item:
    """The images of one field map, with BIDS suffixes such as ``phasediff`` and ``magnitude1``.

    ``fields`` are its phase or Hz images, sorted by echo time as the ``magnitudes`` are. The list
    is empty if they make no field map, as one echo's phase does not.
    """
    if fields[0].suffix == "fieldmap":
        return [fields[0], magnitudes[0]]
    echoes = fields if len(fields) > 1 else magnitudes
    times = [fields[0].metadata.get(key, 0) for key in ("EchoTime1", "EchoTime2")]
    times = times if all(times) else [each.metadata.get("EchoTime", 0) for each in echoes]
    if len(times) != 2 or not all(times) or not 0 < abs(times[1] - times[0]) < _LONGEST_GAP:
        return []
    item = [replace(each, suffix=f"phase{n}") for n, each in enumerate(fields, start=1)]
    if len(fields) == 1:
        metadata = {**fields[0].metadata, "EchoTime1": min(times), "EchoTime2": max(times)}
        metadata.pop("EchoTime", None)
        item = [replace(fields[0], suffix="phasediff", metadata=metadata)]
    return item + [
        replace(each, suffix=f"magnitude{n}") for n, each in enumerate(magnitudes[:2], 1)
    ]
