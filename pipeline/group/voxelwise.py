"""``--voxelwise``: the study's model in each voxel of the template's white matter."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms import mni152
from ...algorithms.dwi.grids import Grid, unmask
from ...algorithms.dwi.measures import MEASURES, map_of
from ...algorithms.dwi.nifti import MNI_XFORM, read_image, read_mask, write_image
from ...algorithms.dwi.sampling import resample, sample
from ...algorithms.errors import InputError, listed, warn
from ...algorithms.numerics.threads import thread_map
from ...algorithms.registration.atlas import WHITE, load_atlas
from ...algorithms.registration.transform import TemplateTransform
from ...algorithms.registration.warp import SPACING
from ...algorithms.statistics.enhancement import Enhancement, clusters
from ...algorithms.statistics.mixed import NotFitted
from ...algorithms.tracts.measures import ACQUIRED
from ...outputs import names
from ...reports.group.voxel_section import RATE, VoxelMap
from .exchange import refuse_without_images
from .models import Model
from .outputs import ScanOutputs
from .study import Study

# These values were chosen by hand.
#: The side of the template's voxels in mm, and the probability from which one is white matter.
_VOXEL, _WHITE = 2.0, 0.5
#: A scan that lacks more than this share of the white matter is named.
_MOST_MISSING = 0.1
_CLUSTER_COLUMNS = ["measure", "grid", "term", "volume_mm3", "x", "y", "z", "estimate", "t", "p"]
#: What each file's ``stat`` holds.
_STATISTICS = {
    "effect": "The estimate of the term, in the measure's unit. It is 0 where nothing was tested",
    "t": "The estimate over its standard error. It is 0 where nothing was tested",
    "p": "The two-sided p, corrected over all tested voxels by threshold-free cluster enhancement "
    "and permutation. It is 1 where nothing was tested",
}


@dataclass(frozen=True, eq=False)
class _Measure:
    """One measure to test voxelwise, such as FA, with its map's file for each scan's name.

    ``fine`` says whether the maps are on the super-resolved grid or the acquired one.
    """

    name: str
    fine: bool
    files: dict[str, Path]

    @property
    def grid_name(self) -> str:
        return "fine" if self.fine else "acquired"


@dataclass(frozen=True, eq=False)
class Voxelwise:
    """A test of a study's linear model in each voxel of the template's white matter.

    ``measures`` has the scans' maps to test, and ``white`` (X, Y, Z) is the mask of white matter
    on the template's ``grid``.
    """

    study: Study
    model: Model
    scans: list[ScanOutputs]
    measures: list[_Measure]
    grid: Grid
    white: np.ndarray

    @classmethod
    def of(cls, study: Study, model: Model) -> "Voxelwise":
        """Prepare a study's voxelwise tests, or refuse them before any image is read."""
        settings = study.settings
        refuse_without_images(settings.output_dir, "--voxelwise")
        if not model.terms_of_interest:
            cause = "the model has no term but the site, so --voxelwise has nothing to test"
            raise InputError(study.source, cause, "Name a column in --model")
        scans = [scan for scan in study.scans if scan.name in model.visit_of.index]
        _require(study, {s.name: s.file(names.ATLAS_TRANSFORM) for s in scans}, "registration")
        atlas = load_atlas(settings.atlas)
        expected = atlas.grid.with_resolution(SPACING)
        own = {s.name: TemplateTransform.load(s.file(names.ATLAS_TRANSFORM)).grid for s in scans}
        if others := [name for name, grid in own.items() if not _same_box(grid, expected)]:
            cause = f"{listed(others)} were registered to another atlas's template"
            raise InputError(settings.output_dir, cause, "Give the participant level's --atlas")
        grid = atlas.grid.with_resolution(_VOXEL)
        white = resample(atlas.tissues[..., WHITE], atlas.grid, grid) > _WHITE
        measures = [_measure(study, scans, name) for name in dict.fromkeys(settings.voxelwise)]
        return cls(study, model, scans, measures, grid, white)

    def run(self, folder: Path) -> tuple[list[VoxelMap], pd.DataFrame]:
        """Test each measure and term in each voxel, and write the statistical maps.

        Returns those maps, and the table of their clusters.
        """
        per_scan = thread_map(self._read, self.scans)
        background = self._background()
        maps = []
        for index, measure in enumerate(self.measures):
            try:
                maps += self._tested(
                    measure, np.array([own[index] for own in per_scan]), background
                )
            except NotFitted as error:
                warn(f"There are no voxelwise tests of {measure.name}: {error}.")
        terms = _labels(self.model.terms_of_interest)
        for each in maps:
            self._write(each, terms[each.term], folder)
        rows = [row for each in maps for row in _clusters(each)]
        return maps, pd.DataFrame(rows, columns=_CLUSTER_COLUMNS)

    def _read(self, scan: ScanOutputs) -> list[np.ndarray]:
        """Sample a scan's maps at the template's V white-matter voxels, each as (V,).

        A value is NaN outside the scan's brain.
        """
        transform = TemplateTransform.load(scan.file(names.ATLAS_TRANSFORM))
        points = transform.to_scan(self.grid.to_world(np.argwhere(self.white)))
        values = []
        for measure in self.measures:
            image, grid = read_image(measure.files[scan.name])
            brain = read_mask(scan.file(names.MASK, res=names.res(measure.fine)), grid)
            share = sample(brain, grid, points)
            mean = sample(image * brain, grid, points) / np.where(share > 0.5, share, np.nan)
            values.append(mean.astype(np.float32))
        return values

    def _tested(
        self, measure: _Measure, values: np.ndarray, background: np.ndarray
    ) -> list[VoxelMap]:
        """Test one measure voxelwise by permutation, and return a statistical map for each term.

        ``values`` (scans, V) are at the template's V white-matter voxels, and only those that
        every scan has are tested. ``background`` (X, Y, Z) is the image to draw the maps on.
        """
        model, settings = self.model, self.study.settings
        known = np.isfinite(values)
        shown = known[:, known.mean(axis=0) > 0.5].mean(axis=1) if known.any() else known.any(1)
        if short := [
            s.name for s, n in zip(self.scans, shown, strict=True) if n < 1 - _MOST_MISSING
        ]:
            warn(
                f"Over {_MOST_MISSING:.0%} of the white matter lies outside the brain masks of "
                f"{listed(short)}, and is tested in nobody. Leave them out with --exclude-scans "
                "to test it."
            )
        kept = known.all(axis=0) & (np.ptp(values, axis=0) > 0)
        if not kept.any():
            raise NotFitted("no voxel varies and lies in every scan's brain")
        visit_of = model.visit_of[[scan.name for scan in self.scans]].to_numpy()
        members = visit_of == model.matrix.index.to_numpy()[:, None]
        by_visit = members / members.sum(axis=1, keepdims=True) @ values[:, kept]
        mask = unmask(kept, self.white)
        found = model.permutation_tests(
            by_visit,
            np.ones(len(by_visit), bool),
            settings.permutations,
            np.random.default_rng(settings.random_seed),
            Enhancement(mask),
        )
        return [
            VoxelMap(
                measure.name,
                measure.grid_name,
                term,
                unmask(found.estimates[row], mask),
                unmask(found.t[row], mask),
                np.where(mask, unmask(found.p[row], mask), 1),
                mask,
                background,
                self.grid,
            )
            for row, term in enumerate(model.terms_of_interest)
        ]

    def _background(self) -> np.ndarray:
        """The figures' background (X, Y, Z) on the template's grid.

        It is the template's T1w, or for a user's atlas its tissues in that contrast.
        """
        if path := self.study.settings.atlas:
            atlas = load_atlas(path)
            return resample(atlas.tissues @ [0.9, 0.6, 0.2], atlas.grid, self.grid)
        return resample(*mni152.read_template(mni152.T1W), self.grid)

    def _write(self, found: VoxelMap, term: str, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        settings = self.study.settings
        measure = found.measure.removesuffix(ACQUIRED)
        entities = {
            "space": "atlas" if settings.atlas else "MNI152NLin2009aSym",
            "param": found.measure.replace("_", ""),
            "term": term,
        }
        images = {"effect": found.estimate, "t": found.t, "p": found.p}
        for statistic, image in images.items():
            path = folder / names.STATISTIC_MAP(**entities, stat=statistic)
            write_image(path, image, self.grid.affine, MNI_XFORM)
            sidecar = {
                "Description": _STATISTICS[statistic],
                "Measure": MEASURES[measure].sidecar,
                "Grid": found.scan_grid,
                "Model": str(self.model.formula),
                "Term": found.term,
                "Visits": len(self.model.visits),
                "Permutations": settings.permutations,
                "RandomSeed": settings.random_seed,
            }
            path.with_suffix("").with_suffix(".json").write_text(json.dumps(sidecar, indent=2))


def _measure(study: Study, scans: list[ScanOutputs], name: str) -> _Measure:
    """Find each scan's map of a measure, on the fine grid if every scan has it there.

    A name that ends in ``_acquired`` asks for the acquired grid.
    """
    model, parameter = map_of(name.removesuffix(ACQUIRED))
    acquired, fine = (
        {s.name: s.file(names.MODEL_MAP, model=model, param=parameter, res=res) for s in scans}
        for res in (None, names.res(True))
    )
    resolved = [] if name.endswith(ACQUIRED) else [path.exists() for path in fine.values()]
    if any(resolved) and not all(resolved):
        warn(f"Only some scans have {name} on the fine grid, so it is tested on the acquired one.")
    is_fine = any(resolved) and all(resolved)
    _require(study, fine if is_fine else acquired, f"map of {name}")
    return _Measure(name, is_fine, fine if is_fine else acquired)


def _require(study: Study, files: dict[str, Path], what: str) -> None:
    if lacking := [name for name, path in files.items() if not path.exists()]:
        raise InputError(
            study.settings.output_dir,
            f"--voxelwise needs each scan's {what}, and there is none of {listed(lacking)}",
            "Choose a measure that all scans have, run the participant level again if images "
            "were deleted, or list these scans in --exclude-scans",
        )


def _same_box(one: Grid, other: Grid) -> bool:
    """Whether two grids cover one box, to a voxel. Releases differ in their voxels' size."""
    ours, theirs = (grid.to_world(np.outer([0, 1], grid.shape) - 0.5) for grid in (one, other))
    return bool(np.abs(ours - theirs).max() <= max(*one.voxel_size, *other.voxel_size))


def _labels(terms: list[str]) -> dict[str, str]:
    """A unique label for each term's files, in letters and digits, as ``groupPatientXage``."""
    labels: dict[str, str] = {}
    for number, term in enumerate(terms, 1):
        text = re.sub(r"\[T\.(.)", lambda level: level[1].upper(), term).replace(":", "X")
        label = re.sub(r"[^A-Za-z0-9]", "", text)[:80]
        taken = not label or label.lower() in map(str.lower, labels.values())
        labels[term] = f"{label}term{number}" if taken else label
    return labels


def _clusters(found: VoxelMap) -> Iterator[list[object]]:
    """Yield a row for each significant cluster, with its volume in mm³ and its peak.

    The peak is the highest |t|, and is given by its values and its place in template RAS+ mm.
    """
    for voxels in clusters(found.p < RATE, found.t):
        peak = voxels[np.abs(found.t[*voxels.T]).argmax()]
        place = found.grid.to_world(peak).round(1).tolist()
        values = [float(image[*peak]) for image in (found.estimate, found.t, found.p)]
        volume = round(len(voxels) * found.grid.voxel_volume)
        yield [found.measure, found.scan_grid, found.term, volume, *place, *values]
