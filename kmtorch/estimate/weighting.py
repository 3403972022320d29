"""Generalised least squares for the kernel: trust a frequency less, the more it leaves unexplained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Weight
from kmtorch.estimate.level import Level, Round
from kmtorch.ops import fourier
from kmtorch.ops.corners import Corners


def gather(values: Tensor) -> Tensor:
    """(2, B, T, C, H, W') -> (B, T, H, W'): both directions added, channels averaged."""
    return ops.channel_mean(values[0] + values[1])[:, :, 0]


@dataclass(frozen=True)
class Whitening:
    """w = 1 / ((|FK|² + texture·L)^texture_power · R^residual_power).

    L is the Laplacian, and R the residual's smoothed spectrum under the other factor.
    The constants were fitted together with the sparse prior's.
    """

    texture: Positive = 0.55  # the residual holds texture, blurred by the kernel
    texture_power: Weight = 0.46
    residual_power: Weight = 0.85
    every: Count = 3  # rounds; the residual's spectrum changes slowly
    # The latent's own uncertainty joins A. Without it the kernel grows spikes that fit the noise.
    noise_spread: Weight = 3.5
    noise_prior: Positive = 0.11
    corners: Corners = Corners()


class Weighting:
    """One level's weights, kept between rounds."""

    def __init__(self, whitening: Whitening, level: Level) -> None:
        self.constants, self.level = whitening, level
        self.weights: Tensor | None = None

    def is_due(self, step: Round) -> bool:
        return self.weights is None or step.number % self.constants.every == 0

    def update(self, residual: Tensor, kernel_power: Tensor) -> None:
        c, level = self.constants, self.level
        texture = (kernel_power + c.texture * (level.laplacian + 0.02)).log()
        weights = (-c.texture_power * texture).exp()
        unexplained = gather(fourier.power(residual)).mean(1, keepdim=True) * weights
        rows, columns = (
            torch.fft.fftfreq(side, 1 / side, device=weights.device, dtype=weights.dtype)
            for side in level.shape
        )
        window = [
            (-8 * (lag / level.size).square()).clamp_min(-20).exp() for lag in (rows, columns)
        ]
        correlation = fourier.inverse(unexplained, level.shape) * (window[0][:, None] * window[1])
        smoothed = fourier.forward(correlation).real.clamp_min(0)
        relative = smoothed / (ops.average(smoothed) + 1e-20) + 0.3
        self.weights = weights * (-c.residual_power * relative.log()).exp()

    def apply(
        self, density: Tensor, cross: Tensor, edges: Tensor, kernel_power: Tensor
    ) -> tuple[Tensor, Tensor]:
        c, level = self.constants, self.level
        assert self.weights is not None
        count = ops.total(c.corners.nonzero(edges))
        passed = level.laplacian / (kernel_power + c.noise_prior * level.laplacian)
        density = density + c.noise_spread * count * level.variance * passed
        return density * self.weights, cross * self.weights
