"""A first kernel from the power spectrum alone, by phase retrieval.

The idea is Goldstein and Fattal's (ECCV 2012). It needs no edges, so it serves textures, text
and dense detail, where the loop has nothing to start from.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks
from kmtorch.config.constants import Count, Share, Steps
from kmtorch.kernels.shapes import centred
from kmtorch.observe.scene import Scene
from kmtorch.ops import fourier
from kmtorch.select.evidence import EvidenceModel
from kmtorch.select.gradients import tapered_gradients
from kmtorch.select.periodogram import Periodogram, periodogram

SETTLING = 8  # last steps of a sweep, which contract instead of exploring
LEAST_WINDOW = 0.2  # bounds the undoing of the lag window


def _best(values: Tensor, cost: Tensor, count: int) -> Tensor:
    """The `count` entries of each row (R, n, ...) with the least cost (R, n)."""
    order = cost.argsort(dim=1, stable=True)[:, :count]
    return values[torch.arange(len(values), device=order.device)[:, None], order]


@dataclass(frozen=True)
class PhaseRetrieval:
    """Find a sparse K ≥ 0 with |FK|² = (P - N) / S, by Luke's relaxed averaged reflections.

    After each sweep, S and N are fitted anew under the best kernel, and the worse half of the
    trials start afresh. Sparsity then decides between the best kernels and their mirror images.
    """

    trials: Count = 8
    sweeps: Steps = 4
    steps: Steps = 60  # in each sweep
    relaxation: Share = 0.92
    threshold: Share = 0.05  # of the peak, taken off the kernel in every step

    def __call__(self, image: Scene, size: int, evidence: EvidenceModel, seed: int) -> Tensor:
        """(B, size, size)."""
        gradients, rng = tapered_gradients(image, size), checks.generator(seed)
        measured, model = periodogram(gradients, size), evidence.spectrum.power_law()
        side = min(ops.good_length(2 * size), measured.shape[0])
        laplacian = fourier.laplacian(measured.shape, measured.power)
        scene, noise = torch.ones_like(laplacian), measured.variance[..., None, None] * laplacian
        kept = measured.power.new_zeros(len(measured.power), 0, size, size)
        found, costs = [], []
        for _ in range(self.sweeps):
            draws = torch.rand(self.trials - kept.shape[1], size, size, generator=rng, device="cpu")
            fresh = draws.square().square().to(kept).expand(len(kept), -1, -1, -1)
            power = (measured.power[:, None] - noise) / scene
            trials = self._sweep(torch.cat([kept, fresh], 1), _magnitudes(power, measured, side))
            fit = model(measured, trials)
            scene, noise = model.spectra(measured, _best(fit.coefficients, fit.misfit, 1))
            kept = _best(trials, fit.misfit, self.trials // 2)
            found.append(trials)
            costs.append(fit.misfit)

        cost = torch.cat(costs, 1)
        kernels, cost = (
            _best(part, cost, (self.trials + 1) // 2) for part in (torch.cat(found, 1), cost)
        )
        cost = cost.log().repeat(1, 2) + torch.cat(evidence.sparsity(gradients, kernels), 1)
        return _best(torch.cat([kernels, kernels.flip(-2, -1)], 1), cost, 1)[:, 0]

    def _sweep(self, kernels: Tensor, magnitudes: Tensor) -> Tensor:
        size, shape = kernels.shape[-1], (magnitudes.shape[-2], magnitudes.shape[-2])
        down, across = fourier.frequencies(shape, kernels)
        # The periodogram says nothing of the lowest frequencies.
        own = (down.hypot(across) < 1.3 * 2 * math.pi / shape[0]).to(magnitudes.dtype)
        wanted = (1 - own) * magnitudes
        state = ops.pad(kernels / ops.total(kernels), shape)
        for step in range(self.steps):
            spectrum = fourier.forward(state)
            gain = fourier.power(spectrum).add_(1e-18).rsqrt_().mul_(wanted).add_(own)
            matched = fourier.inverse(spectrum.mul_(gain), shape)
            inner = state[..., :size, :size].lerp(matched[..., :size, :size], 2)  # its reflection
            kernels = inner.sub_(inner.amax((-2, -1), keepdim=True), alpha=self.threshold).relu_()
            relaxation = self.relaxation if step < self.steps - SETTLING else 0.5
            state = state.mul_(relaxation).add_(matched, alpha=1 - 2 * relaxation)
            state[..., :size, :size].add_(kernels, alpha=relaxation)
        return centred(kernels * (kernels > self.threshold * kernels.amax((-2, -1), keepdim=True)))


def _magnitudes(power: Tensor, measured: Periodogram, side: int) -> Tensor:
    """|FK| on a grid of `side`, with the periodogram's smoothing undone and a peak of 1."""
    half = side // 2
    lags, window = (
        part.roll((half, half), (-2, -1))[..., :side, :side].roll((half, half), (-2, -1))
        for part in (fourier.inverse(power, measured.shape), measured.lag_window[:, None])
    )
    lag = 2 * torch.fft.fftfreq(side, device=lags.device, dtype=lags.dtype).abs()
    fade = (4 - 4 * lag).clamp_max(1)
    lags = lags * (fade[:, None] * fade) / window.clamp_min(LEAST_WINDOW)
    magnitudes = fourier.forward(lags).real.clamp_min(0).sqrt()
    return magnitudes / (magnitudes.amax((-2, -1), keepdim=True) + 1e-30)
