"""The shipped definitions, applied to the HCP1065 population bundles in MNI space.

Recall is the share of the population bundle's streamlines that its definition accepts. Precision
is the share of all accepted streamlines, out of the whole atlas, that come from that bundle.
"""

from collections import Counter
from collections.abc import Iterator
from fnmatch import fnmatch

import numpy as np
from dipy.tracking.streamline import length, set_number_of_points

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.tracts.definitions import load_definitions
from ulfdmri.algorithms.tracts.files import read_tractogram
from ulfdmri.algorithms.tracts.selection import Selector, voxel_indices

from .common import data_folder, print_table

#: The atlas's files for each bundle. The braces take the hemisphere.
POPULATION = {
    "CorticospinalTract": "*_CorticospinalTract{}",
    "ArcuateFasciculus": "*_ArcuateFasciculus{}",
    "SuperiorLongitudinalFasciculus": "*_SuperiorLongitudinalFasciculus{}_[23]",
    "InferiorLongitudinalFasciculus": "*_InferiorLongitudinalFasciculus{}",
    "InferiorFrontoOccipitalFasciculus": "*_InferiorFrontoOccipitalFasciculus{}",
    "UncinateFasciculus": "*_UncinateFasciculus{}",
    "Cingulum": "*_Cingulum{}_Frontal*",
    "AnteriorThalamicRadiation": "*_ThalamicRadiation{}_Anterior",
    "OpticRadiation": "*_OpticRadiation{}",
    "Fornix": "*_Fornix{}",
    "ForcepsMajor": "*_ForcepsMajor",
    "ForcepsMinor": "*_ForcepsMinor",
    "CallosalBody": "*_CorpusCallosum_Body",
    "MiddleCerebellarPeduncle": "*_MiddleCerebellarPeduncle",
}
MNI = Grid.centred((81, 113, 91), 2.0)


def population() -> dict[str, list[np.ndarray]]:
    """The atlas's streamlines by file name, in steps of 1 mm."""
    atlas = {
        path.stem: [
            set_number_of_points(points, nb_points=int(length(points)) + 2)
            for points in read_tractogram(path)
        ]
        for path in sorted((data_folder() / "template" / "hcp1065_bundles").glob("*.tck"))
    }
    peduncle = "Cerebellum_MiddleCerebellarPeduncle"
    atlas[peduncle] = [_with_mirror_image(points) for points in atlas[peduncle]]
    return atlas


def _with_mirror_image(points: np.ndarray) -> np.ndarray:
    """The atlas's peduncle starts in the pons, where tracking runs on into the other side's."""
    points = points if points[0, 1] < points[-1, 1] else points[::-1]
    pons = np.flatnonzero(points[:, 1] > -40)
    half = points[: pons[np.abs(points[pons, 0]).argmin()] + 1] if len(pons) else points
    return np.concatenate([half, half[::-1] * [-1, 1, 1]])


def is_own(file: str, name: str, hemisphere: str | None) -> bool:
    return fnmatch(file, POPULATION[name].format(hemisphere))


def _as_tracked(streamlines: list[np.ndarray], selector: Selector) -> list[np.ndarray]:
    """The stretch of each that a tracker could make from the selector's seeds."""
    stretches = []
    for points in streamlines:
        voxels = voxel_indices(points, MNI)
        seeded = np.flatnonzero(selector.seeds.flat[voxels])
        if len(seeded):
            seed, outside = seeded[len(seeded) // 2], np.flatnonzero(~selector.within.flat[voxels])
            first = outside[outside < seed].max(initial=-1) + 1
            stretches.append(points[first : outside[outside > seed].min(initial=len(points))])
    return stretches


def rows() -> Iterator[dict[str, object]]:
    atlas, points = population(), MNI.points()
    tallies: dict[str, tuple[list[str], list[str], Counter[str]]] = {}
    for definition in load_definitions():
        selector = Selector(definition, MNI, points)
        accepted = {
            file: len(selector.select(_as_tracked(streamlines, selector)))
            for file, streamlines in atlas.items()
        }
        own = [file for file in atlas if is_own(file, definition.name, definition.hemisphere)]
        hits = sum(accepted[file] for file in own)
        recall, precision, others = tallies.setdefault(definition.name, ([], [], Counter()))
        recall.append(f"{hits / sum(len(atlas[file]) for file in own):.0%}")
        precision.append(f"{hits / max(sum(accepted.values()), 1):.0%}")
        others += Counter({file.partition("_")[2]: accepted[file] for file in atlas.keys() - own})
    for name, (recall, precision, others) in tallies.items():
        yield {
            "Bundle": name,
            "Recall (L, R)": ", ".join(recall),
            "Precision (L, R)": ", ".join(precision),
            "Largest intruder": max(sorted(others), key=others.__getitem__, default="none"),
        }


if __name__ == "__main__":
    print_table(rows())
