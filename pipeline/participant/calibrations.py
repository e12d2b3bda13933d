"""Which of the ``--calibration`` files belongs to a scan."""

from collections.abc import Sequence
from pathlib import Path

from ...algorithms.calibration.model import Calibration, serial_number
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.errors import InputError
from ...algorithms.methods import Choice
from ..bids.series import Series

TITLE = "Calibration"


def check_calibrations(paths: Sequence[Path]) -> None:
    """Raise `InputError` if a calibration file is damaged or cannot be matched to its scans.

    Where there are several files, each needs its scanner's serial number.
    """
    for path in paths:
        if not Calibration.load(path).serial_number and len(paths) > 1:
            cause = (
                "the sidecars that it was made from had no DeviceSerialNumber to match scans by"
            )
            raise InputError(path, cause, "Add that and calibrate again, or give this file alone")


def match_calibration(
    series: Series, protocol: Protocol, paths: Sequence[Path]
) -> tuple[Path | None, Choice]:
    """Choose the calibration file among ``paths`` for a series, by its scanner's serial number.

    Returns the file, or None, and a `Choice` that says why. A lone file serves unless serial
    numbers contradict it. Raises `InputError` if none or several of the scanner's files fit the
    ``protocol``.
    """
    sidecar = series.sidecars()[0]
    serial = serial_number(sidecar)
    known = {path: Calibration.load(path) for path in paths}
    own = [path for path, each in known.items() if serial and each.serial_number == serial]
    reason = f"it has the serial number {serial}"
    if not own and len(paths) == 1 and not (serial and known[paths[0]].serial_number):
        own = list(paths)
        reason = "no serial number contradicts it"
    if not own:
        lack = (
            f"none is of the scanner {serial}"
            if serial
            else "the scan has no DeviceSerialNumber to choose one by"
        )
        return None, Choice("none", lack)
    faults = {
        path: known[path].mismatch(protocol.grid, protocol.gradients, sidecar) for path in own
    }
    fitting = [path for path, fault in faults.items() if not fault]
    if not fitting:
        cause = f"it is of another protocol than {series.name}: {faults[own[0]]}"
        raise InputError(own[0], cause, "Calibrate on scans of the scan's own protocol")
    if len(fitting) > 1:
        cause = f"both it and {fitting[0].name} fit {series.name}"
        raise InputError(fitting[1], cause, "Give one calibration for each scanner and protocol")
    return fitting[0], Choice(known[fitting[0]].source, f"{fitting[0].name}, since {reason}")
