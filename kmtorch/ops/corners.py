"""The non-smooth functions of a solver, in a hard form and a differentiable one."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch.constants import Positive
from kmtorch.ops.differences import energy


def exceeds(values: Tensor, threshold: Tensor | float) -> Tensor:
    """1 above the threshold and 0 below; by arithmetic, which is far faster than a mask."""
    return (values - threshold).sign_().relu_()


@dataclass(frozen=True)
class Corners:
    """Hard thresholds."""

    def exceeds(self, values: Tensor, threshold: Tensor | float) -> Tensor:
        return exceeds(values, threshold)

    def length(self, field: Tensor) -> Tensor:
        return (energy(field) + 1e-10).sqrt()

    def clipped(self, field: Tensor, limit: Tensor | float) -> Tensor:
        """`field`, shortened to `limit`: what soft thresholding takes off it."""
        return field * ((energy(field) + 1e-12).rsqrt() * limit).clamp_max(1)

    def at_least(self, values: Tensor, floor: Tensor) -> Tensor:
        return values.maximum(floor)


@dataclass(frozen=True)
class RoundedCorners(Corners):
    """The same with continuous derivatives."""

    radius: Positive = 0.003  # of the intensity range

    def exceeds(self, values: Tensor, threshold: Tensor | float) -> Tensor:
        ratio = (values / threshold).square()
        return ratio / (1 + ratio)

    def length(self, field: Tensor) -> Tensor:
        return (energy(field) + self.radius**2).sqrt()

    def clipped(self, field: Tensor, limit: Tensor | float) -> Tensor:
        return field * (1 + (energy(field) / limit**2).square()).rsqrt().sqrt()

    def at_least(self, values: Tensor, floor: Tensor) -> Tensor:
        return (values + floor + ((values - floor).square() + self.radius**2).sqrt()) / 2
