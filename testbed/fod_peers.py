"""DIPY's RUMBA and MRtrix3's deconvolutions, on our scans and with our responses."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.rumba import RumbaSDModel

from testbed.crossings import FIBRE
from ulfdmri.algorithms.dwi.files import SeriesFiles, write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import hemisphere
from ulfdmri.algorithms.fod.response import Response
from ulfdmri.algorithms.fod.rumba import AXES
from ulfdmri.algorithms.numerics.threads import thread_count


def dipy_rumba(scan: Scan, iterations: int, tv: bool, **settings: object) -> np.ndarray:
    """Whole-volume fractions (X, Y, Z, AXES + 2) on our sphere, with antipodes added together."""
    model = RumbaSDModel(
        gradient_table(scan.gradients.bvals, bvecs=scan.gradients.directions),
        wm_response=np.array(FIBRE)[[0, 1, 1]],
        sphere=Sphere(xyz=np.vstack([hemisphere(AXES), -hemisphere(AXES)])),
        n_iter=iterations,
        voxelwise=False,
        use_tv=tv,
        **settings,
    )
    up, down, isotropic = np.split(model.fit(scan.data).model_params, [AXES, 2 * AXES], axis=-1)
    return np.concatenate([up + down, isotropic], axis=-1).astype(np.float32)


def mrtrix_fods(scan: Scan, mask: np.ndarray, *responses: Response) -> list[np.ndarray]:
    """An image for each response: by ``csd`` for one, and by ``msmt_csd`` for several."""
    multi_tissue = len(responses) > 1
    bvals = np.array([0] * multi_tissue + list(scan.gradients.shells), float)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = SeriesFiles.beside(folder / "dwi.nii")
        write_scan(scan.with_data(scan.data / scan.mean_b0[..., None]), files.image)
        write_image(folder / "mask.nii", mask, scan.affine)
        command = ["dwi2fod", "msmt_csd" if multi_tissue else "csd", files.image]
        for index, response in enumerate(responses):
            degrees = np.arange(0, 1 if index else 9, 2)
            zonal = response.rotational_harmonics(bvals, degrees) * np.sqrt(
                (2 * degrees + 1) / (4 * np.pi)
            )
            np.savetxt(folder / f"{index}.txt", zonal)
            command += [f"{index}.txt", f"{index}.nii"]
        command += ["-fslgrad", files.bvec, files.bval, "-mask", "mask.nii"]
        subprocess.run(
            [*command, "-quiet", "-nthreads", str(thread_count())], check=True, cwd=folder
        )
        images = [read_image(folder / f"{index}.nii")[0] for index in range(len(responses))]
        return [np.array(image).reshape(*mask.shape, -1) for image in images]
