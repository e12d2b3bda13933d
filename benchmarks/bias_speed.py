"""Wall time of registration and Beta-DSW on the 64 mT test, with their imports."""

import time
from importlib import import_module

from benchmarks import ulf_test
from benchmarks.common import print_table, timed
from ulfdmri.algorithms.bias.methods import BIAS
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.preprocess.mask import brain_mask

if __name__ == "__main__":
    scan = ulf_test.simulate(0).scan
    mask, start = brain_mask(scan), time.perf_counter()
    module, importing = timed(import_module, "ulfdmri.algorithms.registration.registration")
    template, registering = timed(module.register_template, scan, mask)
    _, correcting = timed(BIAS.methods["beta-dsw"], scan, mask, template)
    seconds = {
        "Imports": importing,
        "Registration": registering,
        "Beta-DSW": correcting,
        "In all": time.perf_counter() - start,
    }
    print_table([{"Threads": thread_count()} | {k: f"{v:.1f} s" for k, v in seconds.items()}])
