"""The app's defaults on every public scan, against MRtrix3 and against itself.

An argument names the output folder of such a run, which is then measured as it is.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, print_table
from benchmarks.ulf_test import CACHE, SUBJECT
from testbed.people import interval_coverage
from ulfdmri.algorithms.dwi.files import SeriesFiles
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import resample, sample
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.statistics.agreement import agreement
from ulfdmri.outputs.names import TRACT_TABLE
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.group.tables import read_measures

REAL_OUTPUTS = CACHE / "real"
SERIES = "_desc-preproc_dwi.nii.gz"
TRANSFORM = "_from-scan_to-atlas_mode-points_xfm.safetensors"


def acquired_series(folder: Path, subject: str = "sub-*") -> list[Path]:
    return sorted(
        path for path in folder.glob(f"{subject}/dwi/*{SERIES}") if "res-sr" not in path.name
    )


def sibling(series: Path, ending: str) -> Path:
    (path,) = series.parent.glob(series.name.replace(SERIES, f"_{ending}.nii.gz"))
    return path


def tensor_of(series: Path) -> tuple[Tensor, Grid]:
    values, grid = read_image(sibling(series, "model-tensor_param-diffusivity_dwimap"))
    return Tensor(values, np.ones(values.shape[:3])), grid


def against_mrtrix(series: Path) -> dict[str, str]:
    files, mask = SeriesFiles.beside(series), sibling(series, "desc-brain_mask")
    with tempfile.TemporaryDirectory() as folder:
        for command in (
            ["dwi2tensor", series, "tensor.nii", "-fslgrad", files.bvec, files.bval],
            ["tensor2metric", "tensor.nii", "-fa", "fa.nii"],
            [
                "sh2peaks",
                sibling(series, "model-*_param-wm_dwimap"),
                "peaks.nii",
                "-num",
                "1",
                "-fast",
            ],
        ):
            subprocess.run([*command, "-mask", mask, "-quiet"], cwd=folder, check=True)
        tensor, grid = tensor_of(series)
        fa, peaks = (
            resample(np.nan_to_num(data), its_grid, grid, 0)
            for data, its_grid in (
                read_image(Path(folder, name)) for name in ("fa.nii", "peaks.nii")
            )
        )
    brain = read_image(mask)[0] > 0
    single_fibre = (tensor.fa > 0.6) & (tensor.md > 3e-4)
    return {
        "Scan": series.name.removesuffix(SERIES),
        "FA r with dwi2tensor": f"{np.corrcoef(fa[brain], tensor.fa[brain])[0, 1]:.3f}",
        "sh2peaks to V1": f"{np.median(axis_angle(peaks, tensor.v1)[single_fibre]):.1f}°",
    }


def slice_planes(folder: Path) -> Iterator[dict[str, str]]:
    """One head in five slice planes. V1 is always compared in world space, and never turned.

    Each plane is distorted along its own axis. The second row pairs voxels through the scans'
    registrations to the atlas, which takes some of that out.
    """
    angles: dict[str, list[float]] = {"By world position": [], "Through the atlas": []}
    for one, other in combinations(acquired_series(folder, "sub-galan"), 2):
        (first, grid), (second, its_grid) = tensor_of(one), tensor_of(other)
        white = (first.fa > 0.35) & (first.md < 1.2e-3)
        there, back = (
            TemplateTransform.load(path.with_name(path.name.replace(SERIES, TRANSFORM)))
            for path in (one, other)
        )
        points = grid.points()[white]
        for found, at in zip(
            angles.values(), (points, back.to_scan(there.to_template(points))), strict=True
        ):
            seen = Tensor(sample(second.diffusivity, its_grid, at), np.ones(len(at)))
            found.append(np.median(axis_angle(first.v1[white], seen.v1)[seen.md > 0]))
    for pairing, found in angles.items():
        yield {
            "Voxels paired": pairing,
            "Median V1 angle, over the pairs of scans": f"{np.median(found):.1f}°",
            "Range": f"{min(found):.1f}° to {max(found):.1f}°",
            "Pairs under 15°": f"{np.sum(np.less(found, 15))} of {len(found)}",
        }


def repeats(folder: Path) -> Iterator[dict[str, str]]:
    """How often the tracts' 95% intervals cover another scan of the same head."""
    for subject in ("sub-sagittal", "sub-galan"):
        paths = sorted(folder.glob(f"{subject}/dwi/{TRACT_TABLE.of('*')}"))
        yield {"Scans": subject} | interval_coverage([list(map(read_measures, paths))])


def strangers(folder: Path) -> dict[str, str]:
    """The null baseline of tract agreement: other people's tract FA against the test head's.

    sub-trio may be the same person, and one scan has a wrong gradient table.
    """
    fa = {
        path.name: read_measures(path)["fa"].to_numpy()[None]
        for path in folder.glob(f"sub-*/dwi/{TRACT_TABLE.of('*')}")
    }
    scores = [
        agreement(values, fa[TRACT_TABLE.of(SUBJECT)])["icc_z"]
        for name, values in fa.items()
        if "trio" not in name and "flipped" not in name
    ]
    return {
        "Scans of other people": str(len(scores)),
        "z-scored ICC of tract FA": f"{min(scores):.2f} to {max(scores):.2f}",
    }


if __name__ == "__main__":
    output = Path(sys.argv[1] if sys.argv[1:] else REAL_OUTPUTS).resolve()
    if not sys.argv[1:] and main([data_folder() / "scans", output, "participant"]):
        raise SystemExit("A scan failed.")
    print_table(map(against_mrtrix, acquired_series(output)))
    print_table(slice_planes(output))
    print_table(repeats(output))
    print_table([strangers(output)])
