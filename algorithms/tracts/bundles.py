"""Tracking the named bundles, each from seeds of its own."""

import zlib
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..dwi.spheres import axis_angle
from ..errors import note, warn
from ..numerics.threads import thread_map
from ..registration.atlas import BundleMap
from .regions import Definition
from .selection import Selector, oriented, prune
from .tracker import Tracker

#: What a bundle with no population map is measured in, as all were in version 0.1.0.
OWN_STREAMLINES = "streamlines"
#: The ending of ``measured_in`` where the scan's own ventricles and fluid shaped the place, and
#: what a region table without that column was measured in.
OWN_ANATOMY, ATLAS_ALONE = "+anatomy", "atlas"
#: A bundle with fewer streamlines than this, after pruning, is not found. Chosen by hand.
MIN_STREAMLINES = 50
#: Nor is one whose `peak_deviation` is above this, in degrees. It lies between those of real
#: bundles and of those through shuffled FODs, in ``benchmarks.bundle_controls``.
MAX_DEVIATION = 28.0
#: Pairs of streamlines wanted and seeds allowed. Seeding goes on while a bundle is below both
#: numbers of any pair. Chosen by hand.
_SEEDING_LIMITS = ((400, 3000), (150, 8000), (70, 20_000))
#: The seeds between two looks at the yield. Chosen by hand.
_BATCH = 500
#: A bundle's course is taken over this many steps, which is longer than the noise is smooth.
#: Chosen by hand.
_COURSE_STEPS = 8
#: A larger share of the bundles not found asks for a look at the scan. Chosen by hand.
_MANY_MISSING = 0.25
#: An infant's thin and unmyelinated bundles may be missed up to this share. Chosen by hand.
_USUAL_IN_INFANTS = 0.5
_TOO_FEW = f"fewer than {MIN_STREAMLINES} streamlines met the definition"
_BY_CHANCE = "the few streamlines along their course ran across the fibres"


@dataclass(frozen=True, eq=False)
class Bundle:
    """One tract in a scan: its streamlines, each (P, 3) in world RAS+ mm and all running one way.

    If there are none, ``failure`` says why. ``trunks`` are their parts between the two end
    regions, which correspond from brain to brain. ``map`` is the tract's population map in this
    scan. ``measured_in`` says whether its means are taken over that map or the streamlines.
    """

    definition: Definition
    streamlines: list[np.ndarray] = field(default_factory=list)
    trunks: list[np.ndarray] = field(default_factory=list)
    failure: str = ""
    map: BundleMap | None = None
    measured_in: str = OWN_STREAMLINES

    @property
    def found(self) -> bool:
        """Whether tractography found the bundle. If not, ``failure`` says why."""
        return bool(self.streamlines)

    @property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The points (P, 3) in world RAS+ mm where the bundle is measured, and their weights (P,).

        There may be none.
        """
        if self.map:
            return self.map.points, self.map.density
        points = np.concatenate([np.zeros((0, 3)), *self.streamlines])
        return points, np.ones(len(points))


def track_bundles(
    tracker: Tracker,
    definitions: Sequence[Definition],
    to_template: Callable[[np.ndarray], np.ndarray] | None,
    seed: int = 0,
    infant: bool = False,
    mapped: Container[str] = (),
) -> list[Bundle]:
    """Track one `Bundle` for each definition, with a note or a warning for those not found.

    ``to_template`` maps the scan's world points (..., 3) to MNI millimetres. The template only
    places the regions: directions come from the scan alone. ``mapped`` has the digests of the
    definitions that have a population map, and so are measured without streamlines. In an
    ``infant``, more bundles may be missing before that counts as unusual.
    """
    if to_template is None:
        warn("No bundle was tracked, since the scan is not registered to the template.")
        return [
            Bundle(definition, failure="there is no registration") for definition in definitions
        ]
    bundles = tracked_bundles(tracker, definitions, to_template, seed)
    missing = [bundle for bundle in bundles if not bundle.found]
    usual = len(missing) <= (_USUAL_IN_INFANTS if infant else _MANY_MISSING) * len(bundles)
    for reason, has_map in product((_TOO_FEW, _BY_CHANCE), (True, False)):
        labels = [
            bundle.definition.label
            for bundle in missing
            if bundle.failure == reason and (bundle.definition.digest in mapped) == has_map
        ]
        if not labels:
            continue
        found = f"These tracts could not be tracked, because {reason}: {', '.join(labels)}."
        outcome = "FA and MD are still measured in the atlas's maps" if has_map else "rows are n/a"
        if usual and has_map:
            note(f"{found} Their {outcome}, and can be used.")
        else:
            warn(
                f"{found} Their {outcome}. Check the field of view, the registration to the "
                "template and the colour FA.",
                "pass" if usual else "check",
            )
    return bundles


def tracked_bundles(
    tracker: Tracker,
    definitions: Sequence[Definition],
    to_template: Callable[[np.ndarray], np.ndarray],
    seed: int = 0,
) -> list[Bundle]:
    """Track one `Bundle` for each definition, without warning of those that are not found.

    ``to_template`` maps the scan's world points (..., 3) to MNI millimetres.
    """
    grid = tracker.field.grid
    # One axis after another in memory, since regions are tested by axis.
    in_template = np.moveaxis(
        np.moveaxis(to_template(grid.points()), -1, 0).astype("f4", "C"), 0, -1
    )
    return thread_map(
        lambda each: _track_bundle(tracker, each, Selector(each, grid, in_template), seed),
        definitions,
    )


def peak_deviation(streamlines: list[np.ndarray], tracker: Tracker) -> float:
    """The median angle in degrees between a bundle's course and the FOD's largest peak.

    Given enough seeds, some streamlines join any two regions, even through noise. They do so
    across the peaks, at about the 60° of two random axes, where a real bundle runs along them.
    """
    long = [points for points in streamlines if len(points) > _COURSE_STEPS][:100]
    if not long:
        return 90.0
    tails = np.concatenate([points[:-_COURSE_STEPS] for points in long])
    heads = np.concatenate([points[_COURSE_STEPS:] for points in long])
    return float(np.median(axis_angle(heads - tails, tracker.main_direction((heads + tails) / 2))))


def _track_bundle(
    tracker: Tracker, definition: Definition, selector: Selector, seed: int
) -> Bundle:
    # Drawn by name, so that a bundle does not depend on which others are tracked.
    rng = np.random.default_rng([seed, zlib.crc32(definition.label.encode())])
    voxels = np.argwhere(selector.seeds & tracker.field.white_matter)
    streamlines: list[np.ndarray] = []
    seeds = 0
    rules = tracker.rules_of(selector)
    while len(voxels) and _worth_seeding(len(streamlines), seeds):
        streamlines += selector.select(tracker.track(voxels, _BATCH, rng, rules))
        seeds += _BATCH
    if len(streamlines) >= MIN_STREAMLINES:
        streamlines = prune(streamlines if definition.ends else oriented(streamlines))
    if len(streamlines) < MIN_STREAMLINES:
        return Bundle(definition, failure=_TOO_FEW)
    if peak_deviation(streamlines, tracker) > MAX_DEVIATION:
        return Bundle(definition, failure=_BY_CHANCE)
    return Bundle(definition, streamlines, selector.trunks(streamlines))


def _worth_seeding(streamlines: int, seeds: int) -> bool:
    """Whether to seed a bundle again, after ``seeds`` seeds have yielded ``streamlines``.

    It is worth it while more are wanted, and an upper bound on the yield so far could still reach
    the 50 that a bundle needs.
    """
    upper_bound = streamlines + 2 * np.sqrt(streamlines) + 4
    return upper_bound * _SEEDING_LIMITS[-1][1] >= MIN_STREAMLINES * seeds and any(
        streamlines < wanted and seeds < allowed for wanted, allowed in _SEEDING_LIMITS
    )
