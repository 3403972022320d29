"""How much the last pass smooths: the data is worth less, the noisier it is and the worse the kernel."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Weight
from kmtorch.observe.statistics import Statistics

USUAL_VARIANCE, USUAL_COMPACTNESS = 1e-4, 0.03  # the units of the weights
# An edge stands out by its squared slope, less so many times the mean of that in a window this wide.
STANDING_OUT, SURROUNDINGS = 1.0, 21


class Weights(NamedTuple):
    error: Tensor  # (B, 1, 1, 1, 1): the variance that the model's error adds to the noise's
    prior: Tensor  # (B, 1, 1, 1): the unit of the priors' weights
    offset: Tensor | None = None  # (B, 1, 1, 1): px by which the kernel may misplace an edge

    def at_edges(self, smooth: Tensor) -> Tensor | float:
        """Return the variance that `offset` adds to each pixel of `smooth` frames (B, T, C, H, W).

        A wrong kernel rings where a lone edge stands out. In a texture its errors do not show.
        """
        if self.offset is None:
            return 0.0
        slopes = ops.energy(torch.stack(torch.gradient(ops.frame_mean(smooth), dim=(2, 3))))
        lone = (slopes - STANDING_OUT * ops.window_mean(slopes, SURROUNDINGS)).clamp_min(0)
        return (self.offset.square() * lone)[:, None]


def _compactness(kernel: Tensor) -> Tensor:
    kernel = kernel.mean(2) if kernel.ndim == 5 else kernel  # the channels share one weight
    return ops.total(kernel.square()).mean(1, keepdim=True)


class RegularisationWeight(ABC):
    @abstractmethod
    def __call__(self, stats: Statistics, kernel: Tensor, floor: Tensor, own: Tensor) -> Weights:
        """Return the weights under a `kernel` (B, T, h, w), its `floor` and the grey's `own` noise."""


@dataclass(frozen=True)
class NoiseWeight(RegularisationWeight):
    """The prior's weight is (σ² + the model's error)^power, and that error is least² + kernel²·‖K‖²."""

    least: Positive = 0.0015  # of the range; no camera's blur is modelled better
    kernel: Weight = 0.075  # a sharp kernel's errors reach high frequencies
    power: Weight = 0.85

    def __call__(self, stats: Statistics, kernel: Tensor, floor: Tensor, own: Tensor) -> Weights:
        error = self.least**2 + self.kernel**2 * _compactness(kernel)
        relative = (stats.variance[:, 0] + error) / (USUAL_VARIANCE * kernel.shape[1])
        return Weights(error[..., None], USUAL_VARIANCE * relative**self.power)


@dataclass(frozen=True)
class MeasuredWeight(RegularisationWeight):
    """The prior's weight is gain·σ²^noise_power·N^floor_power·‖K‖²^width_power / T.

    N is the floor of the image's spectrum under this kernel. It is the noise where the kernel is
    right, and rises where the image has power at the kernel's zeros, which is what would ring.
    """

    least: Positive = 0.004  # of the range: the model's error, which adds to σ and to √N
    gain: Positive = 1.8
    noise_power: Weight = 0.38
    floor_power: Weight = 0.35
    width_power: Weight = 0.27
    # Rounds N's logarithm. N has no gradient, so for a true one it must not follow a small change.
    grain: Weight | None = None

    def __call__(self, stats: Statistics, kernel: Tensor, floor: Tensor, own: Tensor) -> Weights:
        floor = floor[..., None, None]
        noise, own = stats.variance[:, 0], own.detach().clamp_min(1e-9).log()
        if self.grain:
            floor, own = ((x / self.grain).round() * self.grain for x in (floor, own))
        # The spectrum is that of the channels' mean, which has less noise than each of them.
        floor = floor.exp().nan_to_num(0, 0) + (noise - own.exp()).clamp_min(0)
        noise, floor = ((variance + self.least**2) / USUAL_VARIANCE for variance in (noise, floor))
        weight = self.gain * noise**self.noise_power * floor**self.floor_power / kernel.shape[1]
        weight = weight * (_compactness(kernel) / USUAL_COMPACTNESS) ** self.width_power
        return Weights(torch.full_like(stats.variance, self.least**2), USUAL_VARIANCE * weight)
