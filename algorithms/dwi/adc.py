"""The ADC and the trace-weighted image, for scans with too few directions for a tensor."""

import numpy as np

from .grids import unmask
from .scan import Scan

#: The least signal, as a share of the largest, which keeps the log finite. Chosen by hand.
_SIGNAL_FLOOR = 1e-5


def fit_adc(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ADC in mm²/s, and the trace-weighted image, both (X, Y, Z) and zero outside the mask.

    The ADC is the slope of −log S against b over all volumes. The trace-weighted image is the
    geometric mean of the highest shell. Both depend on fibre direction unless the directions are
    three perpendicular ones.
    """
    log_signal = np.log(np.maximum(scan.data[mask], _SIGNAL_FLOOR * scan.data.max()))
    slope = np.polynomial.polynomial.polyfit(scan.gradients.bvals, log_signal.T, 1)[1]
    highest = scan.gradients.shells[max(scan.gradients.shells)]
    trace = np.exp(log_signal[:, highest].mean(axis=1))
    return unmask((-slope).clip(0), mask), unmask(trace, mask)
