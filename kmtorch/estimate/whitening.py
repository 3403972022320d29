"""Generalised least squares for the kernel: trust a frequency less, the more it leaves unexplained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Weight
from kmtorch.estimate.level import Level
from kmtorch.ops import fourier


@dataclass(frozen=True)
class Whitening:
    """Each frequency has the weight W = T / (R + floor·mean R), with T = (|FK|² + texture·L)^-½.

    L is the Laplacian, and R the smoothed spectrum of the residual under the weight T. The residual
    holds the scene's texture, blurred by the kernel, which must not enter the next kernel.
    """

    texture: Positive = 0.55
    floor: Positive = 0.3
    noise_spread: Weight = 3.5
    noise_prior: Positive = 0.11
    faint: Positive = 0.02  # a gradient this small counts as half an edge

    def weights(self, residual: Tensor, kernel_power: Tensor, level: Level) -> Tensor:
        """Return W, from the power spectrum (B, 1, H, W') of the `residual`."""
        weights = (kernel_power + self.texture * level.laplacian).rsqrt()
        rows, columns = (
            torch.fft.fftfreq(side, 1 / side, device=weights.device, dtype=weights.dtype)
            for side in level.shape
        )
        # A Gaussian window on the lags, with σ a quarter of the kernel's side.
        window = [
            (-8 * (lag / level.size).square()).clamp_min(-20).exp() for lag in (rows, columns)
        ]
        correlation = fourier.inverse(residual * weights, level.shape) * (
            window[0][:, None] * window[1]
        )
        smoothed = fourier.forward(correlation).real.clamp_min(0)
        return weights / (smoothed / (ops.average(smoothed) + 1e-20) + self.floor)

    def uncertainty(self, edges: Tensor, kernel_power: Tensor, level: Level) -> Tensor:
        """Return the spectrum of the noise in the `edges`, which the kernel would fit with spikes."""
        squares = ops.energy(edges)
        count = ops.total(squares / (squares + self.faint**2))
        passed = level.laplacian / (kernel_power + self.noise_prior * level.laplacian)
        return self.noise_spread * count * level.variance * passed
