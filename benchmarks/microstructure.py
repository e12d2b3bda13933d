"""The microstructure models on simulated voxels at SNR 30, and NODDI beside AMICO."""

import contextlib
import importlib.util
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, timed
from testbed import microstructure as voxels
from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.microstructure.methods import MICROSTRUCTURE
from ulfdmri.algorithms.numerics.threads import thread_count

#: A brain of 1,400 ml at 2 mm.
BRAIN = 175_000
MODELS = {
    "dki": (voxels.kurtosis_voxels, (1000, 2000)),
    "freewater": (voxels.free_water_voxels, (500, 1500)),
    "noddi": (voxels.noddi_voxels, (1000, 2500)),
}


def accuracy(count: int) -> Iterator[dict[str, str]]:
    for name, (simulate, shells) in MODELS.items():
        scan, mask, true = simulate(voxels.protocol(*shells), count)
        found, seconds = timed(MICROSTRUCTURE[name].resolve(), scan, mask)
        for parameter, values in true.items():
            yield {
                "Model": name,
                "Map": parameter,
                "Median error": f"{np.median(np.abs(found[parameter][mask] - values)):.3f}",
                "Of a constant": f"{np.median(np.abs(np.median(values) - values)):.3f}",
                f"Seconds for {count:,} voxels": f"{seconds:.0f}",
            }


def _amico(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, float]:
    """Its time is that of the fit alone, without its kernels."""
    import amico

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        write_scan(scan, f"{folder}/dwi.nii")
        write_image(Path(folder, "mask.nii"), mask, scan.affine)
        amico.setup()
        amico.util.fsl2scheme(f"{folder}/dwi.bval", f"{folder}/dwi.bvec", f"{folder}/dwi.scheme")
        fit = amico.Evaluation(folder, ".")
        fit.set_config("nthreads", thread_count())
        fit.load_data("dwi.nii", "dwi.scheme", "mask.nii")
        fit.set_model("NODDI")
        fit.generate_kernels()
        fit.load_kernels()
        _, seconds = timed(fit.fit)
        return fit.RESULTS["MAPs"][mask], seconds


def peer() -> Iterator[dict[str, str]]:
    scan, mask, true = voxels.noddi_voxels(voxels.protocol(1000, 2500), 30_000)
    (ours, seconds), (theirs, their_seconds) = (
        timed(MICROSTRUCTURE["noddi"].resolve(), scan, mask),
        _amico(scan, mask),
    )
    for (name, image), other in zip(ours.items(), theirs.T, strict=True):
        yield {
            "NODDI's map": name,
            "r with AMICO": f"{np.corrcoef(image[mask], other)[0, 1]:.3f}",
            "AMICO's median error": f"{np.median(np.abs(other - true[name])):.3f}",
            "Time, of AMICO's": f"{seconds / their_seconds:.2f}",
        }


if __name__ == "__main__":
    print_table(accuracy(int(sys.argv[1]) if sys.argv[1:] else BRAIN))
    if importlib.util.find_spec("amico"):
        print_table(list(peer()))
