"""Susceptibility correction and combined runs: simulated fields, and real opposite scans.

``python -m benchmarks.susceptibility [TABLE...]``. The peer is
``unpile``, which must be on the path.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import data_folder, print_table, timed
from benchmarks.ulf_test import SUBJECT, high_field_head
from testbed.echo_planar_study import MM_PER_HERTZ, Session
from testbed.oblique_phantom import AXIS_ORDERS
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import transform_points
from ulfdmri.algorithms.dwi.nifti import read_image, read_mask, write_image
from ulfdmri.algorithms.dwi.phase_encoding import PhaseEncoding
from ulfdmri.algorithms.dwi.sampling import resample_mask, sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.dwi.weighting import TableOptions
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.between import move_between
from ulfdmri.algorithms.preprocess.motion.correction import Motion
from ulfdmri.algorithms.preprocess.runs.combination import Run, combine
from ulfdmri.algorithms.preprocess.susceptibility.distortion import Distortion
from ulfdmri.algorithms.preprocess.susceptibility.echo_planar import EchoPlanarImage
from ulfdmri.algorithms.preprocess.susceptibility.field_map import fit_field_map
from ulfdmri.algorithms.preprocess.susceptibility.partner import partner_image
from ulfdmri.algorithms.preprocess.susceptibility.reverse import fit_pair
from ulfdmri.algorithms.preprocess.susceptibility.sources import OppositeImage
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.pipeline.bids.dataset import find_series
from ulfdmri.pipeline.bids.field_maps import encoding_of, pair
from ulfdmri.pipeline.cli.app import main

MOVE = ([1.5, 0.5, -1.0], [1.0, -1.5, 2.0])
PAIRS = {"sub-xa30": "scans", "sub-uih": "epi"}


def simulated() -> Iterator[dict[str, str]]:
    """Each is stored in another axis order. The head moves by 2 mm and 2.7° before the second."""
    head = Session.of(high_field_head(SUBJECT), shell_gradients(6, 1000)[:2])
    flat = replace(head, hertz=0 * head.hertz)
    cases = [("Pair", head, axis) for axis in range(3)]
    cases += [(kind, head, axis) for axis, kind in enumerate(("phasediff", "phases", "fieldmap"))]
    for index, (kind, session, axis) in enumerate([*cases, ("Pair, no field", flat, 1)]):
        with tempfile.TemporaryDirectory() as folder:
            root, orders = Path(folder), AXIS_ORDERS[7 * index + 1 :]
            session.add_run(root, "sub-01", axis, 1, orders[0])
            if kind.startswith("Pair"):
                session.moved(*MOVE).add_epi(root, "sub-01_dir-x", axis, -1, orders[3])
            else:
                session.moved(*MOVE).add_field_map(root, "sub-01", kind, orders[3])
            found, seconds = _estimated(root, session)
        points, true = head.scan.grid.points()[head.mask], session.hertz[head.mask]
        signed = MM_PER_HERTZ * (sample(found.hertz, found.grid, points) - true)
        errors = np.abs(signed)
        yield {
            "Source": kind,
            "Axis": "xyz"[axis],
            "Uncorrected, median (mm)": f"{np.median(MM_PER_HERTZ * np.abs(true)):.2f}",
            "Error, median": f"{np.median(errors):.2f}",
            "Error, 95th percentile": f"{np.percentile(errors, 95):.2f}",
            "Without a rigid shift": f"{np.median(np.abs(signed - np.median(signed))):.2f}",
            "Seconds": f"{seconds:.1f}",
        }


def _estimated(root: Path, session: Session) -> tuple[Distortion, float]:
    (series,) = find_series(root)
    scan = series.read()
    mask = resample_mask(session.mask, session.scan.grid, scan.grid)
    own = EchoPlanarImage(scan.mean_b0, scan.grid, encoding_of(series, scan.grid))
    source = pair(series, scan.grid, "auto", TableOptions()).source
    if isinstance(source, OppositeImage):
        fit, seconds = timed(
            fit_pair,
            own,
            partner_image(source, own, mask, 2 if own.encoding.axis < 2 else 0),
            mask,
        )
        return fit.distortion, seconds
    return timed(fit_field_map, own, source, mask)


def _opposite_scans(subject: str) -> list[Scan]:
    folder = data_folder() / PAIRS[subject] / subject / "dwi"
    return [read_scan(folder / f"{subject}_dir-{label}_dwi.nii.gz") for label in ("AP", "PA")]


def _correlation(one: np.ndarray, other: np.ndarray, mask: np.ndarray) -> str:
    return f"{np.corrcoef(one[mask], other[mask])[0, 1]:.3f}"


def peer() -> Iterator[dict[str, str]]:
    """Both fields come from the b0s alone, and are applied alike to the mean weighted images."""
    for subject in PAIRS:
        first, second = _opposite_scans(subject)
        mask, encoding = brain_mask(first), PhaseEncoding(1)
        images = (EchoPlanarImage(scan.mean_b0, scan.grid, encoding) for scan in (first, second))
        fit, seconds = timed(fit_pair, *images, mask)
        shifts = {
            "None": (0 * fit.distortion.shift, 0.0),
            "ulfdmri": (fit.distortion.shift, seconds),
        }
        if shutil.which("unpile"):
            shifts["unpile"] = _unpile(first, second, mask)
        for name, (shift, seconds) in shifts.items():
            corrected = (
                Distortion(sign * shift, first.grid, encoding).undo(scan.mean_weighted)
                for sign, scan in ((1, first), (-1, second))
            )
            yield {
                "Pair": subject,
                "Field": name,
                "r": _correlation(*corrected, mask),
                "Seconds": f"{seconds:.1f}",
            }


def _unpile(first: Scan, second: Scan, mask: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["unpile", "fit", "--pe-dir", "j", "--total-readout-time", "0.05"]
        for flag, image in (
            ("epi", first.mean_b0),
            ("reverse-epi", second.mean_b0),
            ("mask", mask),
        ):
            write_image(Path(folder, f"{flag}.nii"), image, first.affine)
            command += [f"--{flag}", f"{folder}/{flag}.nii"]
        command += ["--threads", str(thread_count()), "--out", f"{folder}/out"]
        _, seconds = timed(subprocess.run, command, check=True, capture_output=True)
        return 0.05 * read_image(Path(folder, "out/field_hz.nii.gz"))[0], seconds


def general_electric() -> Iterator[dict[str, str]]:
    folder = data_folder() / "epi/sub-ge/fmap"
    (first, grid), (second, _) = (
        read_image(folder / f"sub-ge_dir-{d}_epi.nii.gz") for d in ("AP", "PA")
    )
    # Without a weighted image, the b0's root stands in for one.
    table = Gradients(np.array([0, 1000]), np.zeros((2, 3)))
    mask = brain_mask(
        Scan(np.stack([first[..., 0], np.sqrt(first[..., 0])], -1), grid.affine, table)
    )
    own, other = (
        EchoPlanarImage(image[..., 0], grid, PhaseEncoding(1)) for image in (first, second)
    )
    fit, seconds = timed(fit_pair, own, other, mask)
    repeats = (
        replace(fit.distortion, shift=sign * fit.distortion.shift).undo(image[..., 1])
        for sign, image in ((1, first), (-1, second))
    )
    yield {
        "sub-ge, r before": _correlation(own.image, other.image, mask),
        "After": _correlation(fit.corrected, fit.partner, mask),
        "After, on the volumes not fitted": _correlation(*repeats, mask),
        "Least Jacobian": f"{fit.distortion.jacobian.min():.2f}",
        "Seconds": f"{seconds:.1f}",
    }


def real(stage: str = "bias") -> Iterator[dict[str, str]]:
    """The app with its defaults. Both runs' outputs are compared voxel by voxel, as they are."""
    for subject, dataset in PAIRS.items():
        for method in ("none", "auto") if stage == "bias" or subject == "sub-xa30" else ():
            with tempfile.TemporaryDirectory() as out:
                flags = [
                    "--participant-label",
                    subject,
                    "--susceptibility",
                    method,
                    "--stop-after",
                    stage,
                ]
                assert main([data_folder() / dataset, out, "participant", *flags]) == 0
                yield {"Pair": subject, "Correction": method} | _agreement(
                    Path(out, subject, "dwi"), subject
                )


def _agreement(folder: Path, subject: str) -> dict[str, str]:
    bases = [f"{folder}/{subject}_dir-{label}_" for label in ("AP", "PA")]
    scans = [read_scan(f"{base}desc-preproc_dwi.nii.gz") for base in bases]
    masks = [read_mask(Path(f"{base}desc-brain_mask.nii.gz"), scans[0].grid) for base in bases]
    fa = [read_image(Path(f"{base}model-tensor_param-fa_dwimap.nii.gz"))[0] for base in bases]
    both = masks[0] & masks[1]
    row = {
        "Mean weighted r": _correlation(scans[0].mean_weighted, scans[1].mean_weighted, both),
        "FA r": _correlation(*fa, both),
        "Fit to the T1w": "n/a",
    }
    if subject == "sub-xa30":
        row["Fit to the T1w"] = " and ".join(map(_fit_to_t1w, scans, masks))
    if Path(f"{bases[0]}desc-tracts_stats.tsv").exists():
        first, second = (
            pd.read_csv(f"{base}desc-tracts_stats.tsv", sep="\t").fa for base in bases
        )
        row["Tract FA difference, mean and largest"] = (
            f"{(first - second).abs().mean():.4f}, {(first - second).abs().max():.3f}"
        )
    return row


def _fit_to_t1w(scan: Scan, mask: np.ndarray) -> str:
    """The mutual information in bits of the b0 and the T1w, after a rigid alignment."""
    t1w, grid = read_image(data_folder() / "scans/sub-xa30/anat/sub-xa30_T1w.nii.gz")
    move = move_between(scan.mean_b0, scan.grid, mask, t1w, grid, same_contrast=False)
    values = (
        scan.mean_b0[mask],
        sample(t1w, grid, transform_points(move, scan.grid.points()[mask])),
    )
    ranks = (pd.qcut(each, 24, labels=False, duplicates="drop") for each in values)
    joint = pd.crosstab(*ranks, normalize=True).to_numpy()
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    return f"{np.sum(joint * np.log2((joint / apart).clip(1e-12))):.3f}"


def combined() -> Iterator[dict[str, str]]:
    """Two runs of 12 directions at SNR 20. The second has moved, and may be brighter."""
    head = Session.of(high_field_head(SUBJECT), shell_gradients(12, 1000), snr=20)
    true, white = fit_tensor(head.scan, head.mask), high_field_head(SUBJECT).white_matter
    first, second = head.acquired(1, 0, 1), head.moved(*MOVE).acquired(1, 0, 2)

    def run(scan: Scan) -> Run:
        return Run("", scan, head.mask, Motion.at_rest(scan, head.mask))

    one, scans = run(first), {"First run": first}
    for label, factor in (("Combined", 1), ("Combined, the second three times as bright", 3)):
        scans[label] = combine([one, run(second.with_data(factor * second.data))], one).scan
    scans["Second run, aligned"] = scans["Combined"].select(slice(13, None))
    for label, scan in scans.items():
        fit = fit_tensor(scan, head.mask)
        yield {
            "Scan": label,
            "V1 error": f"{axis_angle(fit.v1, true.v1)[white].mean():.1f}°",
            "White-matter MD": f"{fit.md[white].mean() / true.md[white].mean() - 1:+.2%}",
        }


TABLES = {
    "simulated": simulated,
    "peer": peer,
    "ge": general_electric,
    "real": real,
    "tracts": lambda: real("evaluation"),
    "combined": combined,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(list(TABLES[name]()))
