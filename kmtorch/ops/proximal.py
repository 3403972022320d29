"""Thresholds and proximal steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Positive
from kmtorch.ops.differences import energy


def exceeds(values: Tensor, threshold: Tensor | float) -> Tensor:
    """Return 1 above the threshold and 0 below, as floats, which are far faster than a mask."""
    return (values - threshold).gt_(0)


def below(values: Tensor, level: Tensor, steepness: float) -> Tensor:
    """Return the smooth step 1 / (1 + (values / t)^steepness), where `level` is steepness·log t.

    A hard step would turn a change in a value's last bit into an edge that comes or goes.
    """
    return torch.add(level, (values + 1e-12).log_(), alpha=-steepness).sigmoid_()


@dataclass(frozen=True)
class Proximal:
    """The last pass's proximal steps. They are continuous, but have corners."""

    def length(self, field: Tensor) -> Tensor:
        return energy(field).add_(1e-10).sqrt_()

    def clipped(self, field: Tensor, limit: Tensor | float) -> Tensor:
        """Return `field` shortened to `limit`, which is what soft thresholding takes off it."""
        return field * (energy(field).add_(1e-12).rsqrt_() * limit).clamp_max_(1)

    def at_least(self, values: Tensor, floor: Tensor) -> Tensor:
        return values.maximum(floor)


@dataclass(frozen=True)
class SmoothProximal(Proximal):
    """The same steps with rounded corners, so that a layer's derivatives are continuous."""

    radius: Positive = 0.001  # of the intensity range

    def length(self, field: Tensor) -> Tensor:
        return (energy(field) + self.radius**2).sqrt()

    def clipped(self, field: Tensor, limit: Tensor | float) -> Tensor:
        return field * (1 + (energy(field) / limit**2).square()).rsqrt().sqrt()

    def at_least(self, values: Tensor, floor: Tensor) -> Tensor:
        return (values + floor + ((values - floor).square() + self.radius**2).sqrt()) / 2
