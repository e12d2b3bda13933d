"""High-field sessions with a known field: opposite encodings and field maps, stored as BIDS."""

import json
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from testbed.echo_planar import distorted, off_resonance, wrapped_phase
from testbed.oblique_phantom import add_scan, beside
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.simulate.scanner import magnitude_noise

ECHOES = (0.00492, 0.00738)
#: A field of 1 Hz displaces the head by this many mm, whatever the voxel size.
MM_PER_HERTZ = 0.14


@dataclass(frozen=True, eq=False)
class Session:
    """A noise-free, undistorted ``scan``, its brain, its field in Hz and its noise's σ."""

    scan: Scan
    mask: np.ndarray
    hertz: np.ndarray
    sigma: float

    @classmethod
    def of(cls, head, gradients, seed=0, snr=25):
        scan = Scan(head.signal(gradients), head.grid.affine, gradients)
        hertz = off_resonance(head.grid, head.mask, np.random.default_rng(seed))
        return cls(scan, head.mask, hertz, scan.mean_b0[head.white_matter].mean() / snr)

    def moved(self, millimetres, degrees):
        """The head after a rigid move. It takes its field along, and feels turned gradients."""
        grid, move = self.scan.grid, np.eye(4)
        centre = grid.to_world(np.argwhere(self.mask).mean(axis=0))
        move[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
        move[:3, 3] = centre + millimetres - move[:3, :3] @ centre
        before = transform_points(np.linalg.inv(move), grid.points())
        data = sample(self.scan.data, grid, before, 3).clip(0)
        scan = Scan(data, grid.affine, self.scan.gradients.rotated(move[:3, :3]))
        voxels = np.moveaxis(grid.to_voxels(before), -1, 0)
        hertz = ndimage.map_coordinates(self.hertz, voxels, mode="nearest")
        return replace(self, scan=scan, hertz=hertz, mask=sample(self.mask, grid, before) > 0.5)

    def readout_time(self, axis):
        return MM_PER_HERTZ / self.scan.grid.voxel_size[axis]

    def acquired(self, axis, sign, seed=0):
        """As it is read out along a voxel axis. A ``sign`` of 0 leaves it undistorted."""
        data = distorted(self.scan.data, sign * self.readout_time(axis) * self.hertz, axis)
        return self.scan.with_data(
            magnitude_noise(data, self.sigma, 1, np.random.default_rng(seed))
        )

    def sidecar(self, axis, sign, order=None):
        """With the direction as it is after the image is stored in another axis ``order``."""
        stored, flip = (axis, 1) if order is None else order[axis]
        return {
            "MagneticFieldStrength": 3,
            "PhaseEncodingDirection": "ijk"[int(stored)] + "-" * bool(sign * flip < 0),
            "TotalReadoutTime": self.readout_time(axis),
        }

    def add_run(self, root, name, axis=1, sign=1, order=None, seed=0, **entries):
        sidecar = self.sidecar(axis, sign, order) | entries
        return add_scan(root, name, self.acquired(axis, sign, seed), order, sidecar)

    def add_epi(self, root, name, axis=1, sign=-1, order=None, seed=1, **entries):
        """An ``fmap`` image of its first b0."""
        image = replace(self, scan=self.scan.select([0])).acquired(axis, sign, seed).data[..., 0]
        sidecar = self.sidecar(axis, sign, order) | entries
        return _add_image(root, f"{name}_epi", image, self.scan.grid, order, sidecar)

    def add_field_map(self, root, name, kind="phasediff", order=None, **entries):
        """A noisy gradient-echo map on a coarser grid, in a contrast of its own."""
        grid, rng = self.scan.grid.with_resolution(3.5), np.random.default_rng(2)
        b0 = sample(
            self.scan.mean_b0 / np.median(self.scan.mean_b0[self.mask]),
            self.scan.grid,
            grid.points(),
        )
        magnitude = np.interp(b0, [0, 0.4, 1, 3], [0, 0.9, 1, 0.6])
        hertz = sample(self.hertz, self.scan.grid, grid.points())
        first, second = (
            magnitude * np.exp(1j * (1 + wrapped_phase(hertz, echo)))
            + rng.normal(0, 0.03, (*grid.shape, 2)) @ [1, 1j]
            for echo in ECHOES
        )
        difference = np.angle(second * first.conj())
        images = {
            "phasediff": {
                "phasediff": (
                    np.round(difference * 4096 / np.pi),
                    {"EchoTime1": ECHOES[0], "EchoTime2": ECHOES[1]},
                )
            },
            "phases": {
                f"phase{number}": (
                    np.floor((np.angle(echo) / np.pi + 1) * 2047.9),
                    {"EchoTime": time},
                )
                for number, echo, time in zip((1, 2), (first, second), ECHOES, strict=True)
            },
            "fieldmap": {"fieldmap": (hertz + rng.normal(0, 3, grid.shape), {"Units": "Hz"})},
        }[kind]
        suffix = "magnitude" if kind == "fieldmap" else "magnitude1"
        _add_image(root, f"{name}_{suffix}", 1000 * np.abs(first), grid, order, {})
        return [
            _add_image(root, f"{name}_{suffix}", image, grid, order, sidecar | entries)
            for suffix, (image, sidecar) in images.items()
        ][0]


def _add_image(root, name, data, grid: Grid, order, sidecar):
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = root.joinpath(*folders, "fmap", f"{name}.nii.gz")
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data.astype("f4"), grid.affine)
    nib.save(image if order is None else image.as_reoriented(order), path)
    beside(path, ".json").write_text(json.dumps(sidecar))
    return path


def field_error(session, out, name="sub-01"):
    """The app's error in mm at each brain voxel, from the field in Hz that it wrote."""
    (path,) = out.rglob(f"{name}_desc-susceptibility_fieldmap.nii.gz")
    image, points = nib.load(path), session.scan.grid.points()[session.mask]
    found = sample(image.get_fdata(), Grid(image.shape, image.affine), points)
    return MM_PER_HERTZ * np.abs(found - session.hertz[session.mask])
