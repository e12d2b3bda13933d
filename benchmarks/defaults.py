"""Each default step of a low-field run switched off in turn, on the 64 mT test.

One seed. Denoising and Gibbs removal, which are off by default, are in `benchmarks.preprocessing`.
"""

from collections.abc import Iterator

from benchmarks.common import print_table
from benchmarks.ulf_test import score, simulate
from ulfdmri import brain_mask, debias, super_resolve
from ulfdmri.algorithms.preprocess.motion.correction import nonlinear


def rows() -> Iterator[dict[str, object]]:
    for snr in (12, 20):
        raw = simulate(0, motion=True, snr=snr).scan
        raw_mask = brain_mask(raw)
        aligned = nonlinear(raw, raw_mask).apply(raw)
        mask = brain_mask(aligned)
        corrected = debias(aligned, mask)
        for name, scan in {
            "Nothing": super_resolve(corrected, mask),
            "Motion correction": super_resolve(debias(raw, raw_mask), raw_mask),
            "Beta-DSW": super_resolve(aligned, mask),
            "DiffSR (cubic instead)": corrected,
        }.items():
            yield {"SNR": snr, "Switched off": name} | score(scan, 3).columns()


if __name__ == "__main__":
    print_table(rows())
