"""Heads with a b0, a field map and its magnitude, and the faults that a sidecar may have."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from testbed.echo_planar_study import Session
from ulfdmri import Gradients, Scan, brain_mask
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.phase_encoding import PhaseEncoding
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.preprocess.susceptibility.echo_planar import EchoPlanarImage
from ulfdmri.algorithms.preprocess.susceptibility.magnitude import MagnitudeMatch
from ulfdmri.algorithms.preprocess.susceptibility.reverse import fit_pair
from ulfdmri.algorithms.preprocess.susceptibility.sources import FieldMapFiles

FAULTS = ("polarity", "axis", "readout time", "unit")
REAL_PAIRS = {
    "sub-xa30": "scans/sub-xa30/dwi/sub-xa30_dir-{}_dwi.nii.gz",
    "sub-uih": "epi/sub-uih/dwi/sub-uih_dir-{}_dwi.nii.gz",
    "sub-ge": "epi/sub-ge/fmap/sub-ge_dir-{}_epi.nii.gz",
}


@dataclass(frozen=True, eq=False)
class Mapped:
    """A distorted ``b0`` with its true encoding, and its ``mask``.

    The field in ``hertz`` and its ``magnitude`` are those of the true head, on the b0's grid.
    """

    b0: EchoPlanarImage
    mask: np.ndarray
    hertz: np.ndarray
    magnitude: np.ndarray

    def files(self, folder: Path, rng, unit=1.0) -> FieldMapFiles:
        """A noisy, shaded map in voxels of 3 mm or more, before which the head moved."""
        own = self.b0.grid
        grid = own.with_resolution(max(rng.uniform(3, 4), own.voxel_size.min()))
        move = np.eye(4)
        move[:3, :3] = nib.eulerangles.euler2mat(*np.radians(rng.normal(0, 1, 3)))
        centre = own.to_world(np.argwhere(self.mask).mean(axis=0))
        move[:3, 3] = centre + rng.normal(0, 1, 3) - move[:3, :3] @ centre
        points = transform_points(move, grid.points())
        voxels = np.moveaxis(own.to_voxels(points), -1, 0)
        hertz, magnitude = (
            ndimage.map_coordinates(each, voxels, order=1, mode="nearest")
            for each in (self.hertz, self.magnitude)
        )
        magnitude *= np.exp((points - centre) @ rng.normal(0, 0.002, 3))
        images = {
            "fieldmap": hertz + rng.normal(0, 1, grid.shape) / magnitude.clip(0.05),
            "magnitude": np.abs(magnitude + rng.normal(0, 0.03, grid.shape)),
        }
        for name, image in images.items():
            nib.save(nib.Nifti1Image(image.astype("f4"), grid.affine), folder / f"{name}.nii")
        return FieldMapFiles((folder / "fieldmap.nii",), folder / "magnitude.nii", None, unit)

    def stated(self, fault, rng):
        """The b0 with the encoding that a sidecar with this fault states, and the map's unit."""
        true = self.b0.encoding
        factor = np.exp(rng.choice([-1, 1]) * rng.uniform(np.log(1.25), np.log(4)))
        encoding = {
            "polarity": replace(true, sign=-true.sign),
            "axis": replace(true, axis=1 - true.axis, sign=rng.choice([-1, 1])),
            "readout time": replace(true, readout_time=true.readout_time * factor),
        }.get(fault, true)
        unit = (2 * np.pi) ** rng.choice([-1, 1]) if fault == "unit" else 1.0
        return replace(self.b0, encoding=encoding), unit

    def error(self, stated, unit):
        """The 95th percentile in the brain of the mm that a correction as stated would leave."""
        true, claimed = (
            each.encoding.voxels_per_hertz * each.grid.affine[:3, each.encoding.axis]
            for each in (self.b0, stated)
        )
        return np.linalg.norm(true - unit * claimed) * np.percentile(
            np.abs(self.hertz[self.mask]), 95
        )


def flat_magnitude(brain, grid: Grid):
    """As in a real map at a short echo: an even brain, a dark skull, and a bright scalp."""
    outside = ndimage.distance_transform_edt(~brain, grid.voxel_size)
    image = brain + 1.2 * ((outside > 7) & (outside < 13))
    return ndimage.gaussian_filter(image, 1.5 / grid.voxel_size)


def simulated_head(session: Session, axis, sign, flat):
    """Unless it is ``flat``, its magnitude shows fluid darker than tissue."""
    grid = session.scan.grid
    encoding = PhaseEncoding(axis, sign, session.readout_time(axis))
    b0 = EchoPlanarImage(session.acquired(axis, sign).mean_b0, grid, encoding)
    level = session.scan.mean_b0 / np.median(session.scan.mean_b0[session.mask])
    magnitude = flat_magnitude(session.mask, grid)
    if not flat:
        magnitude = np.where(
            session.mask, np.interp(level, [0, 0.4, 1, 3], [0, 0.9, 1, 0.6]), magnitude
        )
    return Mapped(b0, session.mask, session.hertz, magnitude)


def real_pair(data: Path, subject):
    """The first b0 of each of two opposite scans, and a rough brain mask of the first."""
    (first, grid), (second, _) = (
        read_image(data / REAL_PAIRS[subject].format(d)) for d in ("AP", "PA")
    )
    # Without a weighted image, the b0's root stands in for one.
    weighted = np.sqrt(first[..., 0]) if subject == "sub-ge" else first[..., 1:].mean(axis=-1)
    table = Gradients([0, 1000], np.zeros((2, 3)))
    mask = brain_mask(Scan(np.stack([first[..., 0], weighted], -1), grid.affine, table))
    own, other = (
        EchoPlanarImage(image[..., 0], grid, PhaseEncoding(1, sign, 0.05))
        for image, sign in ((first, -1), (second, 1))
    )
    return own, other, mask


def real_head(data: Path, subject, t1w=False):
    """A real b0, with the field of its opposite pair. The magnitude is flat, or its real T1w."""
    own, other, mask = real_pair(data, subject)
    fit, grid = fit_pair(own, other, mask), own.grid
    true = (fit.corrected + fit.partner) / 2
    near = ndimage.binary_dilation(fit.distortion.unwarp_mask(mask), iterations=2)
    brain = ndimage.binary_fill_holes(near & (true > 0.3 * np.median(true[mask])))
    magnitude = flat_magnitude(brain, grid)
    if t1w:
        image, its_grid = read_image(data / f"scans/{subject}/anat/{subject}_T1w.nii.gz")
        match = MagnitudeMatch(replace(own, image=true), brain, 0 * image, image, its_grid)
        magnitude = sample(image, its_grid, transform_points(match.fit(1, 0).move, grid.points()))
        magnitude /= np.median(magnitude[brain])
    return Mapped(own, mask, fit.distortion.hertz, magnitude)
