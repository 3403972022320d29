"""The non-smooth functions of a solver, in a hard form and a differentiable one."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch.config.constants import Positive
from kmtorch.ops.differences import energy


def exceeds(values: Tensor, threshold: Tensor | float) -> Tensor:
    """1 above the threshold and 0 below; as floats, which are far faster than a mask."""
    return (values - threshold).gt_(0)


@dataclass(frozen=True)
class Proximal:
    """Hard thresholds."""

    def below(self, values: Tensor, threshold: Tensor) -> Tensor:
        """1 up to the threshold, and 0 above. `values` is overwritten."""
        return values.detach().le_(threshold.detach())

    def nonzero(self, field: Tensor) -> Tensor:
        return energy(field).detach().sign()

    def length(self, field: Tensor) -> Tensor:
        return energy(field).add_(1e-10).sqrt_()

    def clipped(self, field: Tensor, limit: Tensor | float) -> Tensor:
        """`field`, shortened to `limit`: what soft thresholding takes off it."""
        return field * (energy(field).add_(1e-12).rsqrt_() * limit).clamp_max_(1)

    def at_least(self, values: Tensor, floor: Tensor) -> Tensor:
        return values.maximum(floor)


@dataclass(frozen=True)
class SmoothProximal(Proximal):
    """The same with continuous derivatives."""

    radius: Positive = 0.001  # of the intensity range
    faint: Positive = 0.02  # a gradient this small counts half
    steepness: Positive = 8.0  # a threshold t passes 1 / (1 + (t / x)^this) of x

    def below(self, values: Tensor, threshold: Tensor) -> Tensor:
        return (self.steepness * (threshold.log() - (values + 1e-12).log())).sigmoid()

    def nonzero(self, field: Tensor) -> Tensor:
        squares = energy(field)
        return squares / (squares + self.faint**2)

    def length(self, field: Tensor) -> Tensor:
        return (energy(field) + self.radius**2).sqrt()

    def clipped(self, field: Tensor, limit: Tensor | float) -> Tensor:
        return field * (1 + (energy(field) / limit**2).square()).rsqrt().sqrt()

    def at_least(self, values: Tensor, floor: Tensor) -> Tensor:
        return (values + floor + ((values - floor).square() + self.radius**2).sqrt()) / 2
