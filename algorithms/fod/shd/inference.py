"""Estimating a whole scan's FODs with the SHD network."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ...dwi import harmonics
from ...dwi.grids import unmask
from ...dwi.scan import Scan
from ...errors import warn
from ...learning.devices import choose_device
from ...learning.loop import Run, train
from ...learning.patches import RasCrop, tiles
from ...progress import report
from ..options import FodOptions
from ..peaks import harmonic_peaks
from ..response import Response
from ..result import Fod
from ..sphere_peaks import taper, to_harmonics
from ..voxels import MIN_RELATIVE_B0, attenuations
from .configurations import ADAPTATION, CONFIGURATIONS, FORMAT, shipped_weights
from .examples import B_VALUES
from .inputs import Signals
from .losses import ORDER, isotropic_fractions
from .network import SHD
from .protocols import describe_protocol, protocol_of, same_protocol
from .training import Head, task_of

#: Inference takes blocks of at most this many values in a layer, with a halo around each. Chosen
#: by hand.
_BLOCK, _HALO = 36**3 * 96 * 8, 4
#: Peaks are those of the fractions under a Gaussian this many pixels wide, which hides the grid.
#: They are found from harmonics of this order. Chosen by hand.
_PEAK_WIDTH, _PEAK_ORDER = 0.5, 16
#: The least variance of that Gaussian, in rad². Chosen by hand.
_MIN_PEAK_VARIANCE = 0.015


def fit(scan: Scan, mask: np.ndarray, options: FodOptions, *, tv: bool) -> Fod:
    """FODs and three tissues in a mask (X, Y, Z), from the SHD network.

    ``tv`` picks the shipped weights that were trained with total variation. The shipped weights
    are first adapted to the scan for ``options.iterations`` steps, if any.
    """
    network, weights = FORMAT.load(SHD, options.weights or shipped_weights(tv))
    network.to(choose_device(options.device))
    box = RasCrop(scan.grid, attenuations(scan, mask)[1])
    signals = Signals.of(scan, box.mask, options)
    signals = _with_trained_responses(
        replace(signals, data=box.crop(signals.data)), weights.details, options
    )
    inside = box.crop(box.mask)

    steps = 0 if options.weights else options.iterations or 0
    if steps:
        configuration = replace(CONFIGURATIONS["compact"], total_variation=tv)
        task = task_of([Head("scan", signals, np.argwhere(inside))], network, configuration)
        run = Run(options.seed, options.device, "float32", progress=_show_adaptation)
        train(network, task, replace(ADAPTATION, steps=steps), run)
    elif weights.details.get("total_variation") != tv:
        warn(
            f"The weights were trained with{'out' * tv} total variation, and are used as they are."
        )

    parameters = {
        "HarmonicOrder": ORDER,
        "Responses": {name: response.to_sidecar() for name, response in signals.responses.items()},
        "SphereDirections": 2 * len(network.sphere.vertices),
        "Weights": options.weights.name if options.weights else "shipped",
        "AdaptationSteps": steps,
    }
    wm, peaks, gm, csf = (box.uncrop(unmask(v, inside)) for v in _infer(network, signals, inside))
    return Fod(wm, peaks, parameters, gm, csf)


fit_shd = partial(fit, tv=False)
fit_shd_tv = partial(fit, tv=True)


@torch.no_grad()
def _infer(network: SHD, signals: Signals, mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run SHD tile by tile, for the FODs and tissues of the V voxels of a mask (X, Y, Z).

    Returns MRtrix3 harmonics (V, C) and peaks (V, 3·k) in world RAS+, and the grey-matter and CSF
    shares (V,) of each voxel's fitted b0.
    """
    vertices = network.sphere.vertices
    device = next(network.parameters()).device
    width = network.architecture.widths[0]
    stride = network.architecture.stride
    side = round((_BLOCK / (len(vertices) * width)) ** (1 / 3))
    image = np.zeros((*mask.shape, len(vertices)), np.float32)
    blocks = tiles(mask, side, _HALO, stride)
    for number, tile in enumerate(blocks):
        report("inferring FODs", number, len(blocks))
        channels = torch.from_numpy(signals.within(tile.seen).channels(vertices)).to(device)
        image[tile.given] = network(channels)[tile.core].cpu().numpy()

    kernels = signals.kernels(vertices)
    signal = signals.data[mask]
    fractions = image[mask]
    residual = torch.from_numpy(signal - fractions @ kernels["fibres"])
    isotropic = isotropic_fractions(residual, torch.from_numpy(kernels["isotropic"])).numpy()
    total = np.maximum(fractions.sum(axis=1) + isotropic.sum(axis=1), MIN_RELATIVE_B0)[:, None]
    fractions /= total
    return (
        to_harmonics(fractions, vertices, ORDER),
        _peaks(fractions, vertices),
        *(isotropic / total).T,
    )


def _peaks(fractions: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """The FOD peaks (V, 3·k) of fibre fractions (V, M), in the frame of the ``vertices`` (M, 3).

    Amplitudes are on the scale of the order-8 FOD. The peaks come from harmonics of order 16,
    which merge fewer of them.
    """
    degrees = harmonics.degrees(_PEAK_ORDER)
    variance = max(_PEAK_WIDTH**2 * 2 * np.pi / len(vertices), _MIN_PEAK_VARIANCE)
    smoothing = np.exp(-degrees * (degrees + 1) * variance / 2)
    spikes = (
        harmonics.basis(vertices, _PEAK_ORDER) * smoothing * taper(ORDER).sum() / smoothing.sum()
    )
    return harmonic_peaks(fractions @ spikes.astype(np.float32))


def _with_trained_responses(
    signals: Signals, details: Mapping[str, Any], options: FodOptions
) -> Signals:
    """The signals with the responses that SHD was trained with, if the scan's protocol matches.

    ``details`` are the weight file's, and list each training protocol with its responses. A user's
    response is kept. It warns if the weights were trained for another protocol.
    """
    own = protocol_of(signals.gradients)
    cohorts = details.get("protocols", [])
    for cohort in cohorts:
        if same_protocol(cohort["shells"], own):
            saved = {name: Response(*np.array(rows)) for name, rows in cohort["responses"].items()}
            return signals if options.response else replace(signals, responses=saved)
    if cohorts:
        known = ", or ".join(describe_protocol(cohort["shells"]) for cohort in cohorts)
        warn(
            f"The SHD weights were trained for {known}, but this scan has "
            f"{describe_protocol(own)}. Its own responses were used. Train weights on this "
            "protocol, or leave --shd-weights out."
        )
    elif not any(0.9 * B_VALUES[0] <= b_value <= 1.1 * B_VALUES[1] for b_value, _ in own):
        warn(
            "SHD was pretrained for b={:g} to {:g}, but this scan has ".format(*B_VALUES)
            + f"{describe_protocol(own)}. Compare its FODs with another model's."
        )
    return signals


def _show_adaptation(done: int, total: int, row: Mapping[str, float]) -> None:
    report("adapting SHD", done, total)
