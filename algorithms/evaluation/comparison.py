"""The comparison of a scan with a reference scan of the same head.

They are compared at the reference's own voxels. Interpolating the reference would blur it, and so
reward a scan for being blurred.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..dwi import harmonics
from ..dwi.adc import fit_adc
from ..dwi.gradients import SHELL_GAP
from ..dwi.grids import Grid, bounding_box, unmask
from ..dwi.sampling import resample, resample_mask, sample
from ..dwi.scan import Scan
from ..dwi.spheres import axis_angle
from ..dwi.tensor import Tensor, fit_tensor
from ..errors import ProcessingError, warn
from ..fod.csd import fit_csd
from ..fod.options import FodOptions
from . import fod_metrics
from .alignment import transform_scan
from .image_metrics import image_metrics, lncc
from .quality import MAX_DIFFUSIVITY, TISSUE_DIFFUSIVITY

#: Directions are compared in the reference's tissue above this FA. Chosen by hand, and the same as
#: the white matter of docs/validation.md.
WHITE_MATTER_FA = 0.35
#: A reference that covers less of the scan's brain gets a warning. Chosen by hand.
_MIN_COVERAGE = 0.5
#: The range of each measure, for PSNR and SSIM.
_DATA_RANGES = {"fa": 1.0, "md": MAX_DIFFUSIVITY}
MAPS = {
    "fa": "FA minus the reference's",
    "md": "MD minus the reference's, in mm^2/s",
    "v1": "Degrees between the principal direction and the reference's, in white matter",
    "fod": "Angular correlation of the FOD with the reference's, in white matter",
}


@dataclass
class Comparison:
    """The result of comparing a scan with a reference scan of the same head.

    ``metrics`` are named scores, such as ``fa_mae``. ``maps`` (X, Y, Z), on the scan's grid, are
    the differences in FA and in MD (mm²/s), the angle in degrees between principal directions, and
    the FODs' angular correlation. Each is present only if both scans allow it.
    """

    metrics: dict[str, float] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ComparedScan:
    """One side of a comparison: a scan, and the mask ``region`` (X, Y, Z) in which it is compared.

    ``fods`` (V, C), if given, are the MRtrix3 harmonics of that region's voxels, in world RAS+.
    """

    scan: Scan
    region: np.ndarray
    fods: np.ndarray | None = None

    @cached_property
    def tensor(self) -> Tensor | None:
        """The diffusion tensor fitted in the region, or None if the gradients determine none."""
        return (
            fit_tensor(self.scan, self.region) if self.scan.gradients.determines_tensor else None
        )

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        """The maps (X, Y, Z) ``fa``, and ``md`` in mm²/s. Without a tensor, the ADC is ``md``."""
        md = self.tensor.md if self.tensor else fit_adc(self.scan, self.region)[0]
        return ({"fa": self.tensor.fa} if self.tensor else {}) | {
            "md": md.clip(0, _DATA_RANGES["md"])
        }

    @cached_property
    def white_matter(self) -> np.ndarray:
        """The mask (X, Y, Z) of FA above 0.35 and MD below 1.2e-3 mm²/s. It needs a tensor."""
        return (self.scalars["fa"] > WHITE_MATTER_FA) & (self.scalars["md"] < TISSUE_DIFFUSIVITY)

    @cached_property
    def white_matter_fods(self) -> np.ndarray:
        """The FODs (V, C) of the white-matter voxels: the scan's own if given, or else by CSD.

        They are MRtrix3 harmonics in world RAS+.
        """
        white = self.white_matter
        return self.fit_fods(white) if self.fods is None else self.fods[white[self.region]]

    def fit_fods(self, voxels: np.ndarray) -> np.ndarray:
        """Fit white-matter FODs (V, C) by CSD, within the mask ``voxels`` (X, Y, Z).

        They are MRtrix3 harmonics in world RAS+.
        """
        return fit_csd(self.scan, voxels, FodOptions()).wm[voxels]

    @cached_property
    def signal_harmonics(self) -> np.ndarray:
        """The spherical harmonics (6, X, Y, Z), up to degree 2, of the lowest shell's S/S0.

        They are in MRtrix3's basis and world RAS+.
        """
        volumes = next(iter(self.scan.gradients.shells.values()))
        attenuation = self.scan.data[..., volumes] / self.scan.mean_b0.clip(1e-30)[..., None]
        fit = harmonics.fitting_matrix(self.scan.gradients.directions[volumes], 2)
        return np.moveaxis(attenuation.clip(0, 1) @ fit.T, -1, 0)


def aligned_reference(
    reference: Scan,
    mask: np.ndarray,
    fod: np.ndarray | None,
    transform: np.ndarray,
    scan_mask: np.ndarray,
    scan_grid: Grid,
) -> ComparedScan:
    """The reference scan moved into the scan's world, and cropped to the brain that both share.

    ``mask`` (X, Y, Z) and ``fod`` (X, Y, Z, C) are on the reference's grid, and ``scan_mask`` on
    ``scan_grid``. ``transform`` (4, 4) goes from the scan's world to the reference's. The region
    to compare leaves out the outermost layer of shared voxels.
    """
    back = np.linalg.inv(transform)
    reference = transform_scan(reference, back)
    shared = mask & resample_mask(scan_mask, scan_grid, reference.grid) & (reference.mean_b0 > 0)
    region = ndimage.binary_erosion(shared, border_value=1)
    if not region.any():
        raise ProcessingError("The scan and its reference share no brain. Check both masks.")
    covered = (
        shared.sum() * reference.grid.voxel_volume / (scan_mask.sum() * scan_grid.voxel_volume)
    )
    if covered < _MIN_COVERAGE:
        warn(f"The reference covers only {covered:.0%} of the scan's brain.")
    box = bounding_box(region, 1)
    cropped = Scan(reference.data[box], reference.grid.cropped(box).affine, reference.gradients)
    fods = None if fod is None else fod_metrics.rotated(fod[region], back[:3, :3])
    return ComparedScan(cropped, region[box], fods)


def compare(scan: Scan, fod: np.ndarray | None, reference: ComparedScan) -> Comparison:
    """Compare a scan's FA, MD, principal directions and FODs with those of a reference scan.

    The reference must already lie in the scan's world, and they are compared at its voxels.
    ``fod`` (X, Y, Z, C) holds MRtrix3 harmonics on the scan's grid. Without it, CSD fits them.
    """
    grid = reference.scan.grid
    region = reference.region
    result = Comparison()
    points = grid.points()
    signal = sample(scan.data, scan.grid, points[region], order=3).clip(0)
    own = ComparedScan(Scan(unmask(signal, region), grid.affine, scan.gradients), region)

    def keep_map(name: str, values: np.ndarray, where: np.ndarray) -> None:
        image = np.stack([unmask(values, where), where], axis=-1)
        total, share = np.moveaxis(resample(image, grid, scan.grid), -1, 0)
        result.maps[name] = np.where(share >= 0.5, total / share.clip(0.5), 0)

    for name in (name for name in own.scalars if name in reference.scalars):
        image, truth = own.scalars[name], reference.scalars[name]
        metrics = image_metrics(image, truth, region, _DATA_RANGES[name])
        result.metrics |= {f"{name}_{metric}": value for metric, value in metrics.items()}
        keep_map(name, (image - truth)[region], region)
    if not (own.tensor and reference.tensor):
        return result
    result.metrics |= _harmonic_metrics(own, reference)
    if not (white := reference.white_matter).any():
        warn("The reference shows no white matter, so directions were not compared.")
        return result
    angles = axis_angle(own.tensor.v1[white], reference.tensor.v1[white])
    result.metrics["v1_angle"] = float(angles.mean())
    keep_map("v1", angles, white)
    fods = own.fit_fods(white) if fod is None else sample(fod, scan.grid, points[white])
    correlation = fod_metrics.angular_correlation(fods, reference.white_matter_fods)
    result.metrics["fod_acc"] = float(correlation.mean())
    result.metrics |= _lobe_metrics(fods, reference.white_matter_fods)
    keep_map("fod", correlation, white)
    return result


def _harmonic_metrics(own: ComparedScan, reference: ComparedScan) -> dict[str, float]:
    """The mean absolute error and local correlation of two scans' harmonics of S/S0.

    The harmonics are MRtrix3's, up to degree 2, of the lowest shell. The result is empty unless
    those shells agree in b-value, on which S/S0 depends.
    """
    if np.ptp([min(each.scan.gradients.shells) for each in (own, reference)]) > SHELL_GAP:
        return {}
    first = own.signal_harmonics
    second = reference.signal_harmonics
    return {
        "sh_mae": float(np.abs(first - second)[:, own.region].mean()),
        "sh_lncc": float(
            np.mean([lncc(a, b, own.region) for a, b in zip(first, second, strict=True)])
        ),
    }


def _lobe_metrics(fods: np.ndarray, truths: np.ndarray) -> dict[str, float]:
    true_lobes = fod_metrics.lobes(truths)
    errors = fod_metrics.density_errors(fod_metrics.lobes(fods), true_lobes)
    if not (matched := np.isfinite(errors)).any():
        return {"lobes_matched": 0.0}
    return {
        "fibre_density_error": float(errors[matched].mean()),
        "lobes_matched": float(true_lobes[1][matched].sum() / true_lobes[1].sum()),
    }
