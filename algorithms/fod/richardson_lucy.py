"""One Richardson-Lucy solver for RUMBA-SD and dRL, with or without TV, on a CPU or a GPU.

The step f ← f·Hᵀu / HᵀHf is taken as f ← f·(1 + Hᵀ(u − Hf) / HᵀHf), where u is the signal less
its noise bias. In that form the divisor only sets the step's length, so a rough one will do.
Along the trailing singular vectors of H, a step undoes a thousandth of the error or less. So they
are updated once in a few steps, by as many times more, and other steps use only the leading ones.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..numerics.threads import thread_count
from . import fused
from .kernel import Kernel
from .likelihoods import Likelihood
from .total_variation import TotalVariation, prior_strength

#: Steps between tests of convergence, and the most steps of an accelerated fit. Chosen by hand.
CHECK_INTERVAL, MAX_ITERATIONS = 10, 250
#: Accelerated steps before TV begins. Until then the residual is misfit, and not yet noise. Chosen
#: by hand.
WARM_UP = 20
#: Voxels in a block: on a CPU, few enough for the cache, and enough to repay each call. Chosen by
#: hand.
BLOCK_SIZE = {"cpu": 640, "cuda": 65_536}
#: Fractions stay above this, so that they can grow again and are never denormal.
FLOOR = 1e-12
#: The b0 SNR that is assumed until the first step has estimated the noise. Chosen by hand.
INITIAL_SNR = 15.0
#: The divisor and the trailing singular vectors change slowly. They are refreshed at each of the
#: early steps, and then once in an interval. Chosen by hand.
EARLY_STEPS, REFRESH_INTERVAL = 10, 5
#: The b0 SNRs within which the noise estimate stays. Chosen by hand, wider than DIPY's 8 to 80,
#: which do not suit 64 mT.
SNR_LIMITS = (2.0, 200.0)


@dataclass
class _Voxels:
    """The Richardson-Lucy solver's state for a block of V voxels, with one row for each.

    ``fractions`` f (V, M) start the next step, ``previous`` are the last step's before momentum,
    and ``divisor`` is about HᵀHf, for the dictionary H. ``signal`` (V, N) is S/S0, with the noise
    ``variance`` (V, 1). ``trailing_signal`` is the trailing singular vectors' part of Hf, and
    ``checked`` is Hf at the last test of convergence.
    """

    signal: Tensor
    fractions: Tensor
    previous: Tensor
    divisor: Tensor
    trailing_signal: Tensor
    variance: Tensor
    checked: Tensor

    def __getitem__(self, rows: Tensor) -> "_Voxels":
        return _Voxels(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Solver:
    """A Richardson-Lucy solver: fractions f ≥ 0 (V, M) with Hf ≈ S, for V voxels' S/S0, S (V, N).

    H is the ``kernel``, the signals of M compartments. ``start`` is the first estimate: (M,) for
    all voxels, or (V, M) if it is near the solution. ``iterations`` forces that many plain steps.
    None takes steps with Nesterov's momentum until `CHECK_INTERVAL` of them move the fitted signal
    by less than ``tolerance`` times the noise, or up to ``most_steps``. The estimated b0 SNR stays
    within ``snr_limits``.
    """

    kernel: Kernel
    likelihood: Likelihood
    start: np.ndarray
    iterations: int | None = None
    tolerance: float = 0.01
    snr_limits: tuple[float, float] = SNR_LIMITS
    most_steps: int = MAX_ITERATIONS

    def solve(self, signal: np.ndarray) -> tuple[np.ndarray, float]:
        """Deconvolve each voxel's S/S0 (V, N) into fractions (V, M) of the kernel's compartments.

        Each voxel stops by itself, and the mean number of steps is returned too.
        """
        signals, fractions, blocks = self._prepare(signal)
        with self._workers() as run:
            steps = run(lambda rows: self._solve_block(signals[rows], fractions[rows]), blocks)
        return fractions.cpu().numpy(), sum(steps) / len(signal)

    def solve_jointly(
        self, signal: np.ndarray, variation: TotalVariation
    ) -> tuple[np.ndarray, float]:
        """Deconvolve S/S0 (V, N) into compartment fractions (V, M), under total variation.

        All voxels stop together, and the number of steps is returned too.
        """
        signals, fractions, blocks = self._prepare(signal)
        states = [self._begin(signals[rows], fractions[rows]) for rows in blocks]
        strength = None if self.iterations else prior_strength(signals, self.kernel)

        def advance(step: int, smooth: bool, index: int) -> None:
            smoothing = partial(variation.smooth, rows=blocks[index]) if smooth else None
            self._step(states[index], step, smoothing)

        with self._workers() as run:
            for step in range(1, (self.iterations or self.most_steps) + 1):
                smooth = self.iterations is not None or self._starts_warm or step > WARM_UP
                if smooth:
                    variance = torch.cat([state.variance for state in states])
                    variation.set_weight(variance, strength)
                    run(partial(variation.store_normals, fractions), blocks)
                run(partial(advance, step, smooth), range(len(blocks)))
                if self._is_check(step):
                    change = torch.cat(run(self._fit_change, states)).mean()
                    if smooth and change < self.tolerance:
                        break
        return fractions.cpu().numpy(), step

    @property
    def _starts_warm(self) -> bool:
        return self.start.ndim == 2

    def _solve_block(self, signal: Tensor, fractions: Tensor) -> int:
        voxels = self._begin(signal, fractions.clone())
        active = torch.arange(len(signal), device=signal.device)
        total = 0
        for step in range(1, (self.iterations or self.most_steps) + 1):
            self._step(voxels, step)
            total += len(active)
            if self._is_check(step):
                fractions[active] = voxels.fractions
                moving = self._fit_change(voxels) >= self.tolerance
                voxels, active = voxels[moving], active[moving]
                if not len(active):
                    break
        fractions[active] = voxels.fractions
        return total

    def _step(
        self, voxels: _Voxels, step: int, smooth: Callable[[Tensor], None] | None = None
    ) -> None:
        """Take Richardson-Lucy step number ``step``, counted from 1, on the voxels in place.

        ``smooth``, if given, applies total variation to the fractions (V, M) in place.
        """
        leading = self.kernel.leading
        trailing = self.kernel.trailing
        fractions = voxels.fractions
        amplitudes = fractions @ leading.right.T
        interval = REFRESH_INTERVAL if step > EARLY_STEPS else 1
        if refresh := step % interval == 0:
            torch.mm(amplitudes, leading.right, out=voxels.divisor)
            torch.mm(fractions @ trailing.right.T, trailing.left, out=voxels.trailing_signal)
        predicted = torch.addmm(voxels.trailing_signal, amplitudes, leading.left).clamp_(min=FLOOR)
        residual, variance = self.likelihood.compare(voxels.signal, predicted, voxels.variance)
        voxels.variance = variance.clamp_(self.snr_limits[1] ** -2, self.snr_limits[0] ** -2)
        change = residual @ leading.left.T @ leading.right
        if refresh:
            change.addmm_(residual @ trailing.left.T, trailing.right, alpha=interval)
        change = self.likelihood.damp(change, fractions, voxels.signal)
        if smooth:
            smooth(fractions)
        _advance(voxels, change, -1 if self.iterations else (step - 1) / (step + 2))

    def _is_check(self, step: int) -> bool:
        return self.iterations is None and step % CHECK_INTERVAL == 0

    def _fit_change(self, voxels: _Voxels) -> Tensor:
        """Each voxel's RMS change (V,) in fitted signal since the last call, in noise SDs.

        The present fit is stored in ``voxels.checked`` for the next call.
        """
        before = voxels.checked
        voxels.checked = voxels.fractions @ self.kernel.right.T @ self.kernel.left
        return ((voxels.checked - before).square() / voxels.variance).mean(dim=1).sqrt()

    def _prepare(self, signal: np.ndarray) -> tuple[Tensor, Tensor, list[slice]]:
        device = self.kernel.right.device
        signals = torch.as_tensor(signal, dtype=torch.float32, device=device).contiguous()
        size = BLOCK_SIZE[device.type]
        blocks = [slice(first, first + size) for first in range(0, len(signal), size)]
        start = torch.as_tensor(self.start, dtype=torch.float32, device=device)
        return signals, start if self._starts_warm else start.repeat(len(signal), 1), blocks

    def _begin(self, signal: Tensor, fractions: Tensor) -> _Voxels:
        previous = fractions if self.iterations else fractions.clone()
        variance = signal.new_full((len(signal), 1), INITIAL_SNR**-2)
        divisor, trailing_signal = torch.empty_like(fractions), torch.empty_like(signal)
        checked = torch.zeros_like(signal)
        return _Voxels(signal, fractions, previous, divisor, trailing_signal, variance, checked)

    @contextmanager
    def _workers(self) -> Iterator[Callable[..., list]]:
        """A context that gives ``run(function, items)``, a ``map`` on threads that returns a list.

        PyTorch is held to one thread meanwhile, since a thread for each block of voxels is quicker
        than threads within small operations.
        """
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with ThreadPoolExecutor(1 if self.kernel.right.is_cuda else thread_count()) as pool:
                yield lambda function, items: list(pool.map(function, items))
        finally:
            torch.set_num_threads(threads)


def _advance(voxels: _Voxels, change: Tensor, momentum: float) -> None:
    """Take the Richardson-Lucy step f ← f·(1 + change/divisor) on fractions f (V, M), in place.

    ``momentum``, unless negative, acts on the ratio between steps, so fractions stay positive.
    """
    fractions, previous = voxels.fractions, voxels.previous
    if fused.serves(fractions):
        arrays = (each.numpy() for each in (fractions, change, voxels.divisor, previous))
        fused.advance(*arrays, np.float32(momentum), np.float32(FLOOR))
        return
    fractions.addcdiv_(change.mul_(fractions), voxels.divisor).clamp_(min=FLOOR)
    if momentum >= 0:
        ahead = torch.div(fractions, previous, out=change).mul_(fractions)
        previous.copy_(fractions)
        fractions.lerp_(ahead, momentum)
