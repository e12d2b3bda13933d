"""The long-TR case of `ulf_test`: 3 T contrast, a dim scalp, no ringing, and an SNR of 20."""

from functools import partial

from benchmarks import ulf_test

affected = partial(ulf_test.affected, long_tr=True)
score = partial(ulf_test.score, long_tr=True)
simulate = partial(ulf_test.simulate, long_tr=True)
tissue_tensors = partial(ulf_test.tissue_tensors, long_tr=True)
truth = partial(ulf_test.truth, long_tr=True)
