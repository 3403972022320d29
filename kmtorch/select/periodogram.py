"""The power spectrum of a scene's gradients, just fine enough to resolve a kernel's zeros."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.ops import fourier
from kmtorch.select.gradients import TaperedGradients

REACH = 1.6  # kernel sizes: the longest lag. More resolves the zeros better, and is noisier


class Periodogram(NamedTuple):
    power: Tensor  # (R, G, G // 2 + 1), per pixel
    lag_window: Tensor  # (R, G, G): what the image's window and the smoothing leave of each lag
    variance: Tensor  # (R, 1), the noise's first estimate
    bandwidth: Tensor  # (R, 1)
    samples: Tensor  # (R, 1), independent frequencies behind each of these

    @property
    def shape(self) -> ops.Shape:
        return self.lag_window.shape[-2], self.lag_window.shape[-1]

    def seen(self, kernels: Tensor) -> Tensor:
        """Return |FK|² of kernels (R, n, h, w), smoothed as the image's power is."""
        power = fourier.power(fourier.forward(ops.pad(kernels, self.shape)))
        lags = fourier.inverse(power, self.shape) * self.lag_window[:, None]
        return fourier.forward(lags).real.clamp_min(1e-9)


def periodogram(gradients: TaperedGradients, size: int) -> Periodogram:
    """Estimate the power for kernels up to `size`, by Blackman and Tukey with Bohman's window."""
    side = min(gradients.window.shape[-2:])
    radius = ops.good_length(2 * max(size, min(round(REACH * size), side // 2))) // 2
    shape = ops.canvas(gradients.window, radius, radius)

    def correlation(power: Tensor) -> Tensor:
        return fourier.correlation(power, shape, radius)[..., :-1, :-1].roll(
            (radius, radius), (-2, -1)
        )

    own = correlation(fourier.power(fourier.forward(ops.pad(gradients.field, shape))).sum(0))
    window = correlation(fourier.power(fourier.forward(ops.pad(gradients.window, shape))))
    lag = 2 * torch.fft.fftfreq(2 * radius, device=own.device, dtype=own.dtype).abs()
    bohman = (1 - lag) * (math.pi * lag).cos() + (math.pi * lag).sin() / math.pi
    smoothing = bohman[:, None] * bohman / window[:, :1, :1]
    power = fourier.forward(own * smoothing).real.clamp_min(1e-14)
    samples = window[:, 0, :1] / (2 * radius) ** 2
    return Periodogram(power, window * smoothing, gradients.variance, gradients.bandwidth, samples)
