"""A multisite study's FA maps with a known effect, as the participant level would leave them."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from testbed.cohort import Cohort, write_outputs
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.registration.warp import SPACING
from ulfdmri.outputs import names

#: The middle of the patients' loss in the template, in the left corona radiata, and its radius.
CENTRE, RADIUS = np.array([-26.0, -14, 30]), 10.0


def null_maps(people: pd.DataFrame, shape: tuple[int, ...], rng) -> np.ndarray:
    """FA (people, X, Y, Z) that falls with age. Each site has its own offsets and smooth noise."""

    def field(width: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width, mode="wrap")
        return noise / noise.std()

    sites = pd.factorize(people.site)[0]
    offsets = [0.03 * field(3) + 0.02 * site for site in range(sites.max() + 1)]
    return np.array(
        [
            0.45
            - 0.001 * (age - 50)
            + offsets[site]
            + (0.02 + 0.01 * site) * field(1 + 0.2 * site)
            for site, age in zip(sites, people.age, strict=True)
        ],
        np.float32,
    )


def write_voxel_study(root: Path, cohort: Cohort, loss: float, voxel: float = 2.0) -> np.ndarray:
    """Write ``root`` as a dataset and its output folder in one. Each head lies elsewhere.

    Returns the maps (people, X, Y, Z) on the atlas's box, with voxels of this size in mm.
    """
    write_outputs(root, cohort, cohort.observed)
    atlas, people, rng = load_atlas(), cohort.participants, np.random.default_rng(0)
    grid, coarse = (atlas.grid.with_resolution(size) for size in (voxel, SPACING))
    maps = null_maps(people, grid.shape, rng)
    ball = np.linalg.norm(grid.points() - CENTRE, axis=-1) < RADIUS
    maps[people.group == "patient"] -= np.float32(loss) * ball
    for subject, fa in zip(people.index, maps, strict=True):
        folder, to_template = root / subject / "dwi", np.eye(4)
        to_template[:3, 3] = rng.normal(0, 10, 3)
        affine = np.linalg.inv(to_template) @ grid.affine
        still = np.zeros((*coarse.shape, 3), np.float16)
        transform = TemplateTransform(to_template, coarse, still, 1.0)
        transform.save(folder / names.ATLAS_TRANSFORM.of(subject))
        write_image(folder / names.MODEL_MAP.of(subject, model="tensor", param="fa"), fa, affine)
        write_image(folder / names.MASK.of(subject), np.ones(grid.shape, bool), affine)
    return maps
