"""The findings of Canales-Rodríguez 2015: RUMBA-SD against dRL, with and without TV.

The settings are the paper's: 70 directions at b=3000, SNR 15, eight correlated coils, the true
response and 200 plain steps. Each phantom is a cube of 8³ voxels. ``--figure FILE`` plots them.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import print_table
from benchmarks.fod import by_block, columns
from testbed.coils import coil_noise
from testbed.crossings import FIBRE, Crossings
from testbed.peak_metrics import PeakScores, resolved_from, score_peaks
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.fod import rumba
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.response import Response
from ulfdmri.algorithms.simulate.protocols import shell_gradients

ANGLES = np.r_[np.arange(30, 70, 2.5), 70, 80, 90]
MINOR_FRACTIONS = np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5])
RESPONSES = {
    "wm": Response.gaussian(*FIBRE),
    "gm": Response.gaussian(0.1e-3, 0.1e-3),
    "csf": Response.gaussian(2.5e-3, 2.5e-3),
}
NOISES = {"Rician": 1, "Noncentral chi": 8}
Results = dict[tuple[str, str], PeakScores]


def _results(phantom: Crossings) -> Results:
    gradients, results = shell_gradients(70, 3000), {}
    images, mask = coil_noise(phantom.signal(gradients), 1 / 15), np.ones(phantom.grid.shape, bool)
    for (noise, coils), data in zip(NOISES.items(), images, strict=True):
        scan, options = Scan(data, phantom.grid.affine, gradients), FodOptions(None, 200, coils)
        for tv, damped in product((False, True), (True, False)):
            fod = rumba.deconvolve(scan, mask, RESPONSES, options, damped=damped, tv=tv)
            name = ("dRL" if damped else "RUMBA") + " + TV" * tv
            results[noise, name] = score_peaks(fod.peaks, phantom.peaks)
    return results


def _rows(angles: Results, fractions: Results) -> Iterator[dict[str, str]]:
    for (noise, name), scores in angles.items():
        minor = resolved_from(MINOR_FRACTIONS, by_block(fractions[noise, name].success))
        found = {"Minor fibre found from": "never" if minor is None else f"{minor:.2f}"}
        yield {"Noise": noise, "Method": name} | columns(scores, ANGLES) | found


def _figure(angles: Results, fractions: Results) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    rows = dict(zip(NOISES, figure.subplots(2, 3, sharex="col", sharey="col"), strict=True))
    for (noise, name), scores in angles.items():
        style = {"color": "C3" if "dRL" in name else "C0", "ls": "-" if "TV" in name else "--"}
        error, success, minor = rows[noise]
        error.plot(ANGLES, by_block(scores.angular_error), label=name, **style)
        success.plot(ANGLES, by_block(scores.success), **style)
        minor.plot(MINOR_FRACTIONS, by_block(fractions[noise, name].success), **style)
        error.set(ylabel="Angular error (°)", title=noise)
        for axes in success, minor:
            axes.set(ylabel="Success rate", title=noise)
    labels = "Crossing angle (°)", "Crossing angle (°)", "Minor fibre's fraction, at 70°"
    for axes, label in zip(rows["Noncentral chi"], labels, strict=True):
        axes.set_xlabel(label)
    rows["Rician"][0].legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, metavar="FILE")
    path = parser.parse_args().figure
    both = _results(Crossings.blocks(ANGLES)), _results(Crossings.blocks(70, MINOR_FRACTIONS))
    print_table(_rows(*both))
    if path:
        _figure(*both).savefig(path, dpi=90)
