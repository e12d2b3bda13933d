"""Real scans in the forms that a clinic gives: few volumes, stripped, or with a large infarct."""

from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan


def stroke(data, subject):
    """A patient's trace image with the b0 that its ADC map implies, and that map in mm²/s."""
    stem = data / "stroke" / subject / "dwi" / subject
    trace, adc = (nib.load(f"{stem}_{kind}.nii.gz") for kind in ("dwi", "ADC"))
    b_value = float(np.loadtxt(f"{stem}_dwi.bval"))
    weighted, truth = trace.get_fdata().clip(0), adc.get_fdata().clip(0) / 1000
    volumes = np.stack([weighted * np.exp(b_value * truth), weighted], axis=-1)
    return Scan(volumes, trace.affine, Gradients([0, b_value], np.zeros((2, 3)))), truth


def few_directions(scan, count):
    """The first b0, and the one or three measured directions that lie nearest the axes."""
    directions, b0 = scan.gradients.directions, int(scan.gradients.is_b0.argmax())
    return scan.select([b0, *np.abs(directions).argmax(axis=0)[-count:]])


def trace_image(scan):
    """The mean b0, and the geometric mean of the weighted volumes of a single shell."""
    weighted = ~scan.gradients.is_b0
    trace = np.exp(np.log(scan.data[..., weighted].clip(1e-3)).mean(axis=-1))
    table = Gradients([0, scan.gradients.bvals[weighted].mean()], np.zeros((2, 3)))
    return replace(scan, data=np.stack([scan.mean_b0, trace], axis=-1), gradients=table)


def with_infarct(scan, mask, radii=(28, 50, 35)):
    """The scan with an infarct of up to 200 ml on the left, and its mask.

    Its tissue has 60% of its diffusivity, and is 25% brighter without weighting.
    """
    points = scan.grid.points()
    middle = points[mask].mean(axis=0) + [-35, 0, 10]
    lesion = mask & (np.linalg.norm((points - middle) / radii, axis=-1) < 1)
    share = ndimage.gaussian_filter(lesion.astype("f4"), 1 / scan.grid.voxel_size)[..., None]
    gain = 1.25 * np.exp(0.4 * 0.75e-3 * scan.gradients.bvals.clip(max=1500))
    return scan.with_data(scan.data * gain**share), lesion
