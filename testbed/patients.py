"""People with known tracts, who can be given any condition in a single interpolation."""

import numpy as np
from scipy import ndimage

from testbed.people import ANISOTROPY, DIFFUSIVITY, FACTOR_WIDTH, WARP, WARP_WIDTH
from ulfdmri.algorithms.dwi.sampling import sample_held
from ulfdmri.algorithms.simulate.fields import smooth_fields
from ulfdmri.algorithms.simulate.heads import TensorHead
from ulfdmri.algorithms.simulate.patients import Patient


def random_patient(head: TensorHead, mni: np.ndarray, seed: int) -> Patient:
    """A healthy person, who differs from the head as those of the people test do."""
    rng = np.random.default_rng([seed, 36])
    factors = np.exp(smooth_fields(head.grid, 2, FACTOR_WIDTH, rng) * [ANISOTROPY, DIFFUSIVITY])
    own = head.altered(head.mask, factors[head.mask, 1], factors[head.mask, 0])
    return Patient.of(own, mni).bent(WARP * smooth_fields(head.grid, 3, WARP_WIDTH, rng))


def pushed(patient: Patient, millilitres: float) -> Patient:
    """Ventricles that grow by another law than the flow which the registration assumes.

    Their walls move down the slope of their own blurred image, and crush the tissue beside them.
    """
    grid, first = patient.grid, patient.images["ventricles"]
    free = (ndimage.distance_transform_edt(patient.mask, grid.voxel_size) / 12).clip(max=1)
    shift, current, points = np.zeros((*grid.shape, 3), "f4"), first, grid.points()
    while current.sum() * grid.voxel_volume < 880 * millilitres:
        blurred = ndimage.gaussian_filter(current, 7 / grid.voxel_size)
        slope = np.stack(np.gradient(blurred), axis=-1) @ np.linalg.inv(grid.affine[:3, :3])
        step = (free[..., None] * slope / np.linalg.norm(slope, axis=-1).max()).astype("f4")
        shift = step + sample_held(shift, grid, points + step)
        current = sample_held(first, grid, points + shift)
    return patient.bent(shift).with_sharp_ventricles()


def with_ragged_infarct(patient: Patient, millilitres: float, rng) -> Patient:
    """Of irregular shape, anywhere in one hemisphere, with 50% to 70% of the diffusivity."""
    grid, side = patient.grid, rng.choice([-1, 1]) * patient.warped(patient.mni)[..., 0]
    tissue = patient.mask & (patient.images["fluid"] < 0.5) & (side > 3)
    deep = ndimage.distance_transform_edt(patient.mask, grid.voxel_size) > 8
    offsets = grid.points() - rng.choice(grid.points()[tissue & deep & (side > 10)])
    distance = np.linalg.norm(offsets * rng.lognormal(0, 0.25, 3), axis=-1)
    width = max(4, 2.5 * np.cbrt(millilitres))
    distance *= np.exp(0.25 * smooth_fields(grid, 1, width, rng)[..., 0])
    radius = np.sort(distance[tissue])[int(1000 * millilitres / grid.voxel_volume)]
    return patient.with_restriction(tissue & (distance < radius), rng.uniform(0.5, 0.7))
