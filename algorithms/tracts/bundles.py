"""Tracking the named bundles, each from seeds of its own."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import warn
from .regions import Definition
from .selection import Selector, oriented, prune
from .tracker import Tracker

#: A bundle with fewer streamlines than this, after pruning, is not found.
MIN_STREAMLINES = 50
#: Seeding goes on until a bundle has this many streamlines, or has had this many seeds.
_EFFORTS = ((500, 4000), (150, 12_000), (75, 24_000))
_BATCH = 1000


@dataclass(frozen=True, eq=False)
class Bundle:
    """Streamlines (P, 3) in the scan's world, all running one way. Empty if not found."""

    definition: Definition
    streamlines: list[np.ndarray]
    seeds: int = 0

    @property
    def found(self) -> bool:
        return bool(self.streamlines)


def track_bundles(
    tracker: Tracker,
    definitions: Sequence[Definition],
    to_template: Callable[[np.ndarray], np.ndarray] | None,
    seed: int = 0,
) -> list[Bundle]:
    """One `Bundle` per definition, with a warning for those that are not found.

    ``to_template`` maps the scan's world points (..., 3) to MNI millimetres. The template only
    places the regions: directions come from the scan alone.
    """
    if to_template is None:
        warn("No bundle was tracked, since the scan is not registered to the template.")
        return [Bundle(definition, []) for definition in definitions]
    grid = tracker.field.grid
    # One axis after another in memory, since regions are tested by axis.
    in_template = np.moveaxis(np.moveaxis(to_template(grid.points()), -1, 0).copy(), 0, -1)
    bundles = [
        _track_bundle(tracker, definition, Selector(definition, grid, in_template), seed)
        for definition in definitions
    ]
    if missing := [bundle.definition.label for bundle in bundles if not bundle.found]:
        warn(
            f"{len(missing)} of {len(bundles)} bundles had fewer than {MIN_STREAMLINES} "
            f"streamlines, and their measures are n/a: {', '.join(missing)}. Check the field of "
            "view, the registration to the template and the colour FA."
        )
    return bundles


def _track_bundle(
    tracker: Tracker, definition: Definition, selector: Selector, seed: int
) -> Bundle:
    # Drawn by name, so that a bundle does not depend on which others are tracked.
    rng = np.random.default_rng([seed, zlib.crc32(definition.label.encode())])
    voxels = np.argwhere(selector.seeds & tracker.field.white_matter)
    streamlines: list[np.ndarray] = []
    seeds = 0
    while len(voxels) and _worth_seeding(len(streamlines), seeds):
        streamlines += selector.select(tracker.track(voxels, _BATCH, rng, selector.within))
        seeds += _BATCH
    if len(streamlines) >= MIN_STREAMLINES:
        streamlines = prune(streamlines if definition.ends else oriented(streamlines))
    return Bundle(definition, streamlines if len(streamlines) >= MIN_STREAMLINES else [], seeds)


def _worth_seeding(streamlines: int, seeds: int) -> bool:
    """Whether more are wanted, and the yield so far, at its most hopeful, could give enough."""
    hopeful = streamlines + 2 * np.sqrt(streamlines) + 4
    return hopeful * _EFFORTS[-1][1] >= MIN_STREAMLINES * seeds and any(
        streamlines < wanted and seeds < allowed for wanted, allowed in _EFFORTS
    )
