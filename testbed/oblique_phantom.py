"""A small head with known tensors, and ways to store it that do not use the code under test."""

import json
from functools import cache
from itertools import permutations, product

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import hemisphere

FIBRE = np.array([3.0, -5.0, 4.0]) / np.sqrt(50)
AXIAL, RADIAL = 1.5e-3, 0.4e-3
MD = (AXIAL + 2 * RADIAL) / 3
FA = (AXIAL - RADIAL) / np.sqrt(AXIAL**2 + 2 * RADIAL**2)
AXIS_ORDERS = [
    np.column_stack([order, signs])
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
#: Flags under which the app only masks and fits, which is quick and exact.
PLAIN = [
    *("--denoise", "none", "--unring", "none", "--motion-correction", "none"),
    *("--bias-correction", "none", "--stop-after", "bias"),
]


@cache
def phantom(directions=12, tilted=False, noise=0.0):
    """An ellipsoid of one oblique fibre, with a textured b0, and its mask."""
    grid = Grid.centred((24, 26, 22), 4.0)
    if tilted:
        tilt = np.eye(4)
        tilt[:3, :3] = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix()
        grid = Grid(grid.shape, tilt @ grid.affine)
    mask = np.linalg.norm(grid.points() / [38, 40, 36], axis=-1) < 1
    rng = np.random.default_rng(0)
    s0 = 1000 * mask * (1 + ndimage.gaussian_filter(rng.normal(size=grid.shape), 1.5))
    vectors = np.vstack([np.zeros(3), hemisphere(directions)])
    bvals = np.array([0] + [1000] * directions)
    data = s0[..., None] * np.exp(-bvals * (RADIAL + (AXIAL - RADIAL) * (vectors @ FIBRE) ** 2))
    data = np.abs(data + noise * rng.normal(size=data.shape))
    return Scan(data, grid.affine, Gradients(bvals, vectors)), mask


def fsl_vectors(directions, affine):
    """(3, N), by the rule of the BIDS specification."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    vectors = np.linalg.solve(axes, directions.T)
    vectors[0] *= -1 if np.linalg.det(axes) > 0 else 1
    return vectors


def store(scan, path, order=None):
    """Write a series with NiBabel and NumPy alone, in any of the `AXIS_ORDERS`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(scan.data, scan.affine)
    image = image if order is None else image.as_reoriented(order)
    nib.save(image, path)
    np.savetxt(beside(path, ".bval"), scan.gradients.bvals[None], fmt="%g")
    np.savetxt(beside(path, ".bvec"), fsl_vectors(scan.gradients.directions, image.affine))
    return path


def beside(image, extension):
    return image.with_name(image.name.partition(".")[0] + extension)


def add_scan(root, name="sub-01", scan=None, order=None, sidecar=None):
    """Put a series into a BIDS dataset, and return its image."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = root.joinpath(*folders, "dwi", f"{name}_dwi.nii.gz")
    store(scan or phantom()[0], path, order)
    beside(path, ".json").write_text(json.dumps(sidecar or {"MagneticFieldStrength": 3}))
    (root / "dataset_description.json").write_text('{"Name": "Test", "BIDSVersion": "1.10.0"}')
    return path


def output_map(folder, name, parameter, model="tensor"):
    (path,) = folder.rglob(f"{name}_model-{model}_param-{parameter}_dwimap.nii.gz")
    return nib.load(path).get_fdata()


def assert_true_maps(folder, name="sub-01"):
    """The app's FA, MD and V1 are the phantom's."""
    fa, md, v1 = (output_map(folder, name, parameter) for parameter in ("fa", "md", "v1"))
    inside = ndimage.binary_erosion(fa > 0, iterations=2)
    assert inside.sum() > 500
    np.testing.assert_allclose(fa[inside], FA, atol=2e-3)
    np.testing.assert_allclose(md[inside], MD, rtol=2e-3)
    assert np.abs(v1[inside] @ FIBRE).min() > np.cos(np.radians(0.5))
