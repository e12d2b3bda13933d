"""The crossing test: two equal fibres at 30° to 90°, against DIPY's RUMBA and MRtrix3's CSD."""

from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.fod_models import fitted
from testbed.crossings import FIBRE, Crossings
from testbed.fod_peers import dipy_rumba, mrtrix_fods
from testbed.peak_metrics import PeakScores, resolved_from, score_peaks
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.fod import rumba
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.peaks import harmonic_peaks
from ulfdmri.algorithms.fod.response import Response
from ulfdmri.algorithms.fod.sphere_peaks import sphere_peaks
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise

ANGLES = np.arange(30, 91, 5)
#: Directions, b-value and SNR.
HIGH_B, LOW_B = (70, 3000, 15), (29, 1000, 30)
DIPY_ITERATIONS = 300
CACHE = Path(__file__).parent / "cache"


def crossing_scan(
    phantom: Crossings, directions: int, bvalue: int, snr: int, seed: int = 0
) -> Scan:
    gradients = shell_gradients(directions, bvalue)
    data = magnitude_noise(phantom.signal(gradients), 1 / snr, 1, np.random.default_rng(seed))
    return Scan(data, phantom.grid.affine, gradients)


def by_block(values: np.ndarray) -> np.ndarray:
    """The mean over each cube of a `Crossings` phantom."""
    return values.reshape(len(values) // values.shape[1], -1).mean(axis=1)


def columns(scores: PeakScores, angles: np.ndarray | None = None) -> dict[str, str]:
    row = {
        "Angular error": f"{scores.angular_error.mean():.1f}°",
        "Fraction error": f"{scores.fraction_error.mean():.3f}",
        "Success": f"{scores.success.mean():.0%}",
        "n+": f"{scores.surplus.mean():.2f}",
        "n−": f"{scores.missing.mean():.2f}",
    }
    if angles is not None:
        angle = resolved_from(angles, by_block(scores.success))
        row["Resolved from"] = "never" if angle is None else f"{angle:g}°"
    return row


def _dipy(scan: Scan, tv: bool) -> tuple[np.ndarray, np.ndarray]:
    """DIPY's fractions, which take minutes and so are kept, and the peaks that we find in them."""
    key = sha256(scan.data.tobytes() + hemisphere(rumba.AXES).tobytes()).hexdigest()[:12]
    path = CACHE / f"dipy_rumba_{key}_{DIPY_ITERATIONS}_{tv}.npy"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        np.save(path, dipy_rumba(scan, DIPY_ITERATIONS, tv))
    fractions = np.load(path)
    fibres = fractions[..., :-2].reshape(-1, rumba.AXES)
    return fractions, sphere_peaks(fibres, hemisphere(rumba.AXES), rumba.ORDER).reshape(
        *scan.grid.shape, -1
    )


def _peaks(scan: Scan, with_dipy: bool) -> Iterator[tuple[str, np.ndarray]]:
    mask = np.ones(scan.grid.shape, bool)
    [fod] = mrtrix_fods(scan, mask, Response.gaussian(*FIBRE))
    yield "MRtrix3 CSD", harmonic_peaks(fod[mask]).reshape(*mask.shape, -1)
    if with_dipy:
        yield "DIPY RUMBA", _dipy(scan, tv=False)[1]
        yield "DIPY RUMBA + TV", _dipy(scan, tv=True)[1]
    for name in ("csd", "smoothed csd", "drl", "drl-tv", "rumba", "rumba-tv"):
        yield f"`{name}`", fitted(name, scan, mask, FodOptions(FIBRE)).peaks


def _accuracy(phantom: Crossings) -> Iterator[dict[str, str]]:
    for protocol in HIGH_B, LOW_B:
        label = "{} directions, b={}, SNR {}".format(*protocol)
        for name, peaks in _peaks(crossing_scan(phantom, *protocol), protocol == HIGH_B):
            yield {"Protocol": label, "Method": name} | columns(
                score_peaks(peaks, phantom.peaks), ANGLES
            )
            label = ""


def _agreement(phantom: Crossings) -> Iterator[dict[str, str]]:
    scan = crossing_scan(phantom, *HIGH_B)
    mask, options = np.ones(scan.grid.shape, bool), FodOptions(FIBRE, DIPY_ITERATIONS)
    for name in "rumba", "rumba-tv":
        fractions, peaks = _dipy(scan, tv=name.endswith("tv"))
        ours = FOD.methods[name](scan, mask, options)
        angle = axis_angle(peaks.reshape(*mask.shape, -1, 3), ours.peaks[..., None, :3]).min(
            axis=-1
        )
        theirs = rumba.to_harmonics(fractions[..., :-2], hemisphere(rumba.AXES), rumba.ORDER)
        error = np.linalg.norm(ours.wm - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1)
        yield {
            "Against DIPY": f"`{name}`",
            "Peak angle, median and 99th percentile": "{:.2f}°, {:.2f}°".format(
                *np.percentile(angle, [50, 99])
            ),
            "FOD difference, likewise": "{:.1%}, {:.1%}".format(*np.percentile(error, [50, 99])),
        }


if __name__ == "__main__":
    print_table(_accuracy(Crossings.blocks(ANGLES)))
    print_table(_agreement(Crossings.blocks(ANGLES)))
