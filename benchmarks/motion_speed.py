"""Wall time of the motion correction that ``auto`` picks, on a ULF scan and on a 2 mm scan."""

from collections.abc import Iterator

from benchmarks.common import print_table, real_scan, timed
from benchmarks.ulf_test import SUBJECT, simulate
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.methods import MOTION


def rows() -> Iterator[dict[str, object]]:
    scans = {True: simulate(0, motion=True).scan, False: read_scan(real_scan(SUBJECT))}
    for ultra_low_field, scan in scans.items():
        protocol = Protocol(scan.grid, scan.gradients, ultra_low_field)
        method = MOTION.auto(protocol).method
        seconds = timed(MOTION.methods[method], scan, brain_mask(scan))[1]
        yield {"Scan": protocol, "Method": method, "Time": f"{seconds:.1f} s"}


if __name__ == "__main__":
    print_table(rows())
