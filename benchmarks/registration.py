"""Registration to the template: accuracy, robustness, and what its check refuses.

No true transform is known for a real head. Accuracy is therefore judged by agreement with the
template's fibre directions, which the registration never sees, and robustness by how far the
answer for a degraded copy of a head lies from the answer for its 3 T scan.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import ants
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from benchmarks import ulf_test
from benchmarks.common import data_folder, print_table, real_scan
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.grids import Grid, nearest_rotation, transform_points
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.errors import ProcessingError, ScanWarning
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.contrast import ANISOTROPY, Contrast, at_atlas_resolution
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.fields import smooth_fields, standardised
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast

Mapping = Callable[[np.ndarray], np.ndarray]


def fibre_angle(to_template: Mapping) -> float:
    """The mean angle between the head's V1 and the HCP1065 first peak, over white matter."""
    head = ulf_test.truth()
    points = head.grid.points()[head.white_matter]
    placed, *stepped = to_template(points + np.vstack([np.zeros(3), np.eye(3)])[:, None])
    rotations = nearest_rotation(np.stack(stepped, axis=-1) - placed[..., None])
    peaks, grid = read_image(data_folder() / "template" / "hcp1065_peaks.nii.gz")
    v1 = (rotations @ head.tensor.v1[head.white_matter][..., None])[..., 0]
    return axis_angle(v1, sample(peaks[..., :3], grid, placed, order=0)).mean()


def _ants_mapping(scan: Scan, mask: np.ndarray, folder: str) -> Mapping:
    """ANTs' default affine and SyN, between the same two FA images."""

    def image(contrast: Contrast) -> ants.ANTsImage:
        grid = contrast.grid
        axes = grid.affine[:3, :3] / grid.voxel_size
        fa = contrast.images[..., ANISOTROPY]
        return ants.from_numpy(fa, list(grid.affine[:3, 3]), list(grid.voxel_size), axes)

    fixed, moving = (
        Contrast.of_scan(*at_atlas_resolution(scan, mask)),
        Contrast.of_atlas(load_atlas()),
    )
    result = ants.registration(image(fixed), image(moving), "SyN", outprefix=f"{folder}/")

    def to_template(points: np.ndarray) -> np.ndarray:
        table = pd.DataFrame(points.reshape(-1, 3), columns=list("xyz"))
        moved = ants.apply_transforms_to_points(3, table, result["fwdtransforms"])
        return moved.to_numpy().reshape(points.shape)

    return to_template


def _accuracy(scans: dict[str, Scan]) -> Iterator[dict[str, str]]:
    for name, scan in scans.items():
        mask, start = brain_mask(scan), time.process_time()
        ours, middle = register_template(scan, mask), time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            theirs, end = _ants_mapping(scan, mask, folder), time.process_time()
            affine = replace(ours, displacement=0 * ours.displacement)
            yield {
                "Scan": name,
                "Affine": f"{fibre_angle(affine.to_template):.1f}°",
                "Affine and warp": f"{fibre_angle(ours.to_template):.1f}°",
                "ANTs SyN": f"{fibre_angle(theirs):.1f}°",
                "CPU time over ANTs'": f"{(middle - start) / (end - middle):.2f}",
            }


def _placed(scan: Scan, degrees: list[float], scale: float = 1.0) -> tuple[Scan, Mapping]:
    rotation = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix = np.block([[scale * rotation, np.array([[200], [-90], [400]])], [np.eye(4)[3]]])
    moved = Scan(scan.data, matrix @ scan.affine, scan.gradients.rotated(rotation))
    return moved, lambda points: transform_points(matrix, points)


def _warped(scan: Scan) -> tuple[Scan, Mapping]:
    grid = scan.grid
    fields = smooth_fields(grid, 3, 25.0, np.random.default_rng(0))
    shift = standardised(fields, brain_mask(scan), 5 / np.sqrt(3))
    warp = TemplateTransform(np.eye(4), grid, shift, 1.0)
    data = sample(scan.data, grid, warp.to_template(grid.points()), order=3)
    return scan.with_data(data.clip(0)), warp.to_scan


def _slices(scan: Scan, first: int, last: int) -> Scan:
    box = (*(slice(0, side) for side in scan.grid.shape[:2]), slice(first, last))
    return Scan(scan.data[box], scan.grid.cropped(box).affine, scan.gradients)


def _flooded(region: np.ndarray) -> Scan:
    head = ulf_test.truth()
    region = region & head.mask
    diffusivity = np.where(region[..., None], [3e-3, 0, 0, 3e-3, 0, 3e-3], head.tensor.diffusivity)
    fluid = low_field_contrast().fluid * head.tensor.s0[head.white_matter].mean()
    tensor = Tensor(diffusivity.astype(np.float32), np.where(region, fluid, head.tensor.s0))
    return ulf_test.simulate(0, brain=replace(head, tensor=tensor)).scan


def _cases(ulf: Scan, to_template: Mapping) -> Iterator[tuple[str, Scan, Mapping]]:
    head, same = ulf_test.truth(), np.asarray
    yield "64 mT test", ulf, same
    yield "SNR 8", ulf_test.simulate(0, snr=8).scan, same
    yield "6 directions", ulf_test.simulate(0, directions=6).scan, same
    yield "3 directions, so no FA", ulf_test.simulate(0, directions=3).scan, same
    yield "Motion left uncorrected", ulf_test.simulate(0, motion=True).scan, same
    yield "On its side, origin 450 mm away", *_placed(ulf, [0, 90, 0])
    yield "Turned 150° about an oblique axis", *_placed(ulf, [100, -50, 100])
    yield "Warped by 5 mm RMS", *_warped(ulf)
    yield "Top 35 mm of the brain out of view", _slices(ulf, 0, 33), same
    yield "A slab of 56 mm", _slices(ulf, 19, 35), same
    young = head.altered(head.tissue, md=1.6, anisotropy=0.5)
    matrix = np.diag([0.68, 0.68, 0.68, 1])
    young = replace(young, grid=Grid(head.grid.shape, matrix @ head.grid.affine))
    infant = ulf_test.simulate(0, brain=young).scan
    yield "68% of the length, half the anisotropy", infant, lambda points: 0.68 * points
    x, y, z = np.moveaxis(to_template(head.grid.points()), -1, 0)
    ventricles = ((abs(x) - 15) / 19) ** 2 + ((y + 15) / 55) ** 2 + ((z - 18) / 22) ** 2 < 1
    yield "Swollen ventricles", _flooded(ventricles), same
    yield "Most of one hemisphere fluid", _flooded((x > 15) & (z > -10)), same
    mask = brain_mask(ulf)
    shuffled = ulf.data.copy()
    shuffled[mask] = np.random.default_rng(0).permutation(ulf.data[mask])
    yield "Brain voxels shuffled", ulf.with_data(shuffled), same
    order = np.argsort(np.arange(ulf.grid.shape[2]) % 2, kind="stable")
    yield "Slices in interleaved order", ulf.with_data(ulf.data[:, :, order]), same


def _robustness(original: Scan, ulf: Scan) -> Iterator[dict[str, str]]:
    head = ulf_test.truth()
    points = head.grid.points()[head.white_matter]
    to_template = register_template(original, brain_mask(original)).to_template
    reference = to_template(points)
    for name, scan, moved in _cases(ulf, to_template):
        try:
            transform = register_template(scan, brain_mask(scan))
        except ProcessingError as error:
            cause = str(error).partition(": ")[2].partition(". ")[0]
            yield {"Scan": name, "Score": f"refused: {cause}", "Mean": "", "95th percentile": ""}
            continue
        in_view = sample(np.ones(scan.grid.shape), scan.grid, moved(points)) > 0
        miss = np.linalg.norm(transform.to_template(moved(points)) - reference, axis=1)[in_view]
        yield {
            "Scan": name,
            "Score": f"{transform.score:.2f}",
            "Mean": f"{miss.mean():.1f} mm",
            "95th percentile": f"{np.percentile(miss, 95):.1f} mm",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    high, low = read_scan(real_scan(ulf_test.SUBJECT)), ulf_test.simulate(0).scan
    # The test's head lies at the isocentre.
    high = replace(high, affine=ulf_test.truth().grid.affine)
    print_table(_robustness(high, low))
    print_table(_accuracy({"3 T": high, "64 mT test": low}))
