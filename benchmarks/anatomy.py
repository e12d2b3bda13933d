"""Aligning anatomical images with a scan, and correcting its distortion by them.

``python -m benchmarks.anatomy [alignment] [distortion] [undistorted] [template]``.
"""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from itertools import combinations, permutations
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, print_table, real_scan
from testbed.anatomy import as_a_scan, distance, moved, random_move, scan_and_t2w
from ulfdmri import Scan, ScanWarning, fit_tensor, load_results, preprocess, read_scan, run_app
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.phase_encoding import PhaseEncoding
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.evaluation.alignment import align_rigidly
from ulfdmri.algorithms.mni152 import T1W
from ulfdmri.algorithms.preprocess.anatomy import Anatomy, align_anatomy
from ulfdmri.algorithms.preprocess.susceptibility.anatomical import fit_to_anatomy
from ulfdmri.algorithms.registration.registration import register_template

Rows = Iterator[dict[str, str]]
#: Every real scan here is encoded along its second axis.
ENCODING = PhaseEncoding(1)
RUNS = ("sub-xa30_dir-AP", "sub-xa30_dir-PA")


def alignment() -> Rows:
    rng = np.random.default_rng(0)

    def trials(scan: Scan, mask: np.ndarray, anatomy: Anatomy, true: np.ndarray) -> np.ndarray:
        """(2, 4): how far each of four moves takes the brain, and what is left, in mm."""
        points, found = scan.grid.points()[mask], []
        for _ in range(4):
            move = random_move(rng, points.mean(axis=0))
            fitted = align_anatomy(moved(anatomy, move), scan, mask)
            found.append([distance(each, move @ true, points) for each in (true, fitted)])
        return np.transpose(found)

    def real(first: str, second: str) -> np.ndarray:
        one, other = (Anatomy.read(data_folder() / f"ulf64/{n}.nii.gz") for n in (first, second))
        scan, mask = as_a_scan(one)
        return trials(scan, mask, other, align_anatomy(other, scan, mask))

    cases = {
        "Simulated 64 mT scans and T2w": (
            trials(*scan_and_t2w(seed), np.eye(4)) for seed in range(30, 40)
        ),
        "Real 64 mT T1w, T2w and FLAIR": (
            real(*pair) for pair in permutations(("T1w", "T2w", "FLAIR"), 2)
        ),
    }
    for name, results in cases.items():
        before, after = np.hstack(list(results))
        yield {
            "Images": name,
            "Unaligned, median (mm)": f"{np.median(before):.1f}",
            "Aligned, median": f"{np.median(after):.2f}",
            "Worst": f"{after.max():.2f}",
            "Within 1 mm": f"{np.sum(after < 1)} of {len(after)}",
        }


def distortion() -> Rows:
    """The app with its defaults. Both runs' maps are compared voxel by voxel, as they are."""
    for method in ("none", "anatomical", "reverse"):
        with tempfile.TemporaryDirectory() as out:
            flags = "--participant-label", "xa30", "--susceptibility", method, "--stop-after"
            assert run_app([data_folder() / "scans", out, "participant", *flags, "bias"]) == 0
            results = load_results(out)
            fa, md, masks = (
                np.array([results.image(run, name).get_fdata() for run in RUNS])
                for name in ("fa", "md", "mask")
            )
        both = masks.all(axis=0)
        yield {
            "`--susceptibility`": method,
            "FA r": f"{np.corrcoef(fa[:, both])[0, 1]:.3f}",
            "MD r": f"{np.corrcoef(md[:, both])[0, 1]:.3f}",
        }


def undistorted() -> Rows:
    cases = {
        f"Simulated 64 mT scan {seed}, with a T2w": scan_and_t2w(seed) for seed in (20, 21, 22)
    }
    t1w = Anatomy.read(data_folder() / "scans/sub-xa30/anat/sub-xa30_T1w.nii.gz")
    with tempfile.TemporaryDirectory() as out:
        flags = "--participant-label", "xa30", "--stop-after", "bias"
        assert run_app([data_folder() / "scans", out, "participant", *flags]) == 0
        for run in RUNS:
            scan = read_scan(Path(out, "sub-xa30/dwi", f"{run}_desc-preproc_dwi.nii.gz"))
            mask = load_results(out).image(run, "mask").get_fdata() > 0
            cases[f"{run}, corrected by its pair"] = scan, mask, t1w
    for name, (scan, mask, anatomy) in cases.items():
        shifts = np.abs(fit_to_anatomy(scan, mask, ENCODING, anatomy).millimetres[mask])
        yield {
            "Undistorted scan": name,
            "Moved, mean (mm)": f"{shifts.mean():.2f}",
            "95th percentile": f"{np.percentile(shifts, 95):.2f}",
        }


def template() -> Rows:
    """The template's T1w, fitted to each scan by an affine, stands in for the person's own."""
    mni = Anatomy.read(T1W)
    planes = [f"sub-galan_acq-{plane}" for plane in ("ortho", "ax30", "cor20", "sag30", "all20")]
    for name, runs in (("sub-galan, five planes", planes), ("sub-xa30, opposite", RUNS)):
        plain = [preprocess(read_scan(real_scan(run))) for run in runs]
        corrected = []
        for scan, mask in plain:
            affine = np.linalg.inv(register_template(scan, mask).affine) @ mni.grid.affine
            anatomy = Anatomy(T1W, mni.image, Grid(mni.grid.shape, affine))
            found = fit_to_anatomy(scan, mask, ENCODING, anatomy)
            data = np.stack([found.undo(each) for each in np.moveaxis(scan.data, -1, 0)], axis=-1)
            corrected.append((scan.with_data(data), found.unwarp_mask(mask)))
        yield {
            "Scans": name,
            "FA r, uncorrected": _agreement(plain),
            "By the template": _agreement(corrected),
        }


def _agreement(scans: list[tuple[Scan, np.ndarray]]) -> str:
    """The mean correlation of every two FA maps, once they are aligned rigidly."""
    found = []
    for (one, inside), (other, mask) in combinations(scans, 2):
        move = align_rigidly(one, inside, other, mask)[0]
        points = transform_points(move, one.grid.points()[inside])
        seen = sample(mask, other.grid, points) > 0.99
        theirs = sample(fit_tensor(other, mask).fa, other.grid, points)
        found.append(np.corrcoef(fit_tensor(one, inside).fa[inside][seen], theirs[seen])[0, 1])
    return f"{np.mean(found):.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    for table in (alignment, distortion, undistorted, template):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(table())
