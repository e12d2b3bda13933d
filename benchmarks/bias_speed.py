"""Wall time of registration and Beta-DSW on the 64 mT test."""

from benchmarks import ulf_test
from benchmarks.common import print_table, timed
from ulfdmri.algorithms.bias.methods import BIAS
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.registration.registration import register_template

if __name__ == "__main__":
    scan = ulf_test.simulate(0).scan
    mask = brain_mask(scan)
    template, registering = timed(register_template, scan, mask)
    _, correcting = timed(BIAS.methods["beta-dsw"], scan, mask, template)
    seconds = {
        "Registration": registering,
        "Beta-DSW": correcting,
        "In all": registering + correcting,
    }
    print_table([{"Threads": thread_count()} | {k: f"{v:.1f} s" for k, v in seconds.items()}])
