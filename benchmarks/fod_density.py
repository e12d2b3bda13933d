"""MSMT with ``--fod-scale density`` against MRtrix3's whole chain, on a simulated brain."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.fod.density import as_density
from ulfdmri.algorithms.fod.multi_tissue import fit_msmt
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import shell_gradients, ulf_grid
from ulfdmri.algorithms.simulate.scanner import acquire

CHAIN = (
    "mrconvert dwi.nii dwi.mif -fslgrad dwi.bvec dwi.bval",
    "dwi2response dhollander dwi.mif wm.txt gm.txt csf.txt -mask mask.nii",
    "dwi2fod msmt_csd dwi.mif wm.txt wm.nii gm.txt gm.nii csf.txt csf.nii -mask mask.nii",
    "mtnormalise wm.nii wm_n.nii gm.nii gm_n.nii csf.nii csf_n.nii -mask mask.nii",
)


def _mrtrix(scan: Scan, mask: np.ndarray) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan, f"{folder}/dwi.nii")
        write_image(Path(folder, "mask.nii"), mask, scan.affine)
        for command in CHAIN:
            subprocess.run(
                [*command.split(), "-quiet", "-nthreads", str(thread_count())],
                cwd=folder,
                check=True,
            )
        images = (read_image(Path(folder, f"{name}_n.nii"))[0] for name in ("wm", "gm", "csf"))
        return [image.reshape(*mask.shape, -1)[..., 0][mask] for image in images]


def rows() -> Iterator[dict[str, str]]:
    brain = synthetic_brain(7, voxel_size=3.0)
    made = acquire(
        brain,
        Effects(snr=30, common_gain=0.15),
        0,
        shell_gradients(30, 1000, 2500),
        ulf_grid(brain, 4.0),
    )
    shares, mask = fit_msmt(made.scan, made.mask, FodOptions()), made.mask
    theirs = _mrtrix(made.scan, mask)
    for name, fod in (("signal", shares), ("density", as_density(shares, made.scan))):
        pairs = zip(
            ("White", "Grey", "Fluid"), (fod.wm_fraction, fod.gm, fod.csf), theirs, strict=True
        )
        yield {"r with MRtrix3, --fod-scale": name} | {
            tissue: f"{np.corrcoef(ours[mask], other)[0, 1]:.3f}" for tissue, ours, other in pairs
        }


if __name__ == "__main__":
    print_table(rows())
