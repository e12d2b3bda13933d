"""DIPY's probabilistic tracker, with our field, weights and limits."""

import numpy as np
from dipy.core.sphere import HemiSphere
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking

from ulfdmri.algorithms.dwi.grids import unmask
from ulfdmri.algorithms.dwi.spheres import hemisphere, normalised
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.tracts import tracker
from ulfdmri.algorithms.tracts.field import FibreField


def dipy_streamlines(field: FibreField, seeds: int) -> list[np.ndarray]:
    """What grows from so many seeds in white matter, in world RAS+ mm."""
    sphere, grid = HemiSphere(xyz=np.array(hemisphere(160))), field.grid
    # DIPY steps along the voxel axes.
    in_world = normalised(sphere.vertices @ (grid.affine[:3, :3] / grid.voxel_size).T)
    weights = unmask(tracker.step_weights(field, in_world)[1:].astype(float), field.support > 0)
    rng = np.random.default_rng(1)
    voxels = rng.choice(np.argwhere(field.white_matter), seeds)
    sums = weights[*voxels.T].cumsum(axis=1)
    first = np.argmax(sums >= rng.random((seeds, 1)) * sums[:, -1:], axis=1)
    return list(
        probabilistic_tracking(
            grid.to_world(voxels + rng.uniform(-0.5, 0.5, voxels.shape)),
            ThresholdStoppingCriterion(field.support.astype(float), 1.0),
            grid.affine,
            seed_directions=sphere.vertices[first],
            sf=weights,
            sphere=sphere,
            min_len=tracker.MIN_LENGTH,
            max_len=tracker.MAX_LENGTH,
            step_size=tracker.STEP,
            max_angle=tracker.MAX_ANGLE,
            pmf_threshold=0.0,
            nbr_threads=thread_count(),
            # With a small one, many streamlines share their draws.
            random_seed=1_000_003,
        )
    )
