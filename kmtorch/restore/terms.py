"""The priors on edges that `ADMM` can use, and the floor under its result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Share, Weight
from kmtorch.observe.statistics import Statistics
from kmtorch.ops.proximal import Proximal


class GradientPrior(ABC):
    """The local weight p of a prior Σ p·|∇I|."""

    @abstractmethod
    def __call__(self, slopes: Tensor, proximal: Proximal) -> Tensor | float: ...


@dataclass(frozen=True)
class TotalVariation(GradientPrior):
    price: Positive = 0.6

    def __call__(self, slopes: Tensor, proximal: Proximal) -> float:
        return self.price


@dataclass(frozen=True)
class HyperLaplacian(GradientPrior):
    """The weight is the slope of |∇I|^0.5."""

    price: Positive = 0.13
    offset: Positive = 0.004  # keeps it finite

    def __call__(self, slopes: Tensor, proximal: Proximal) -> Tensor:
        return self.price * (proximal.length(slopes) + self.offset).rsqrt()


@dataclass(frozen=True)
class Logarithmic(GradientPrior):
    """The slope of 2·scale·log(|∇I| + scale), with |∇I| averaged over 3×3 pixels."""

    scale: Positive = 0.023  # gradients well above this are edges, and nearly free

    def __call__(self, slopes: Tensor, proximal: Proximal) -> Tensor:
        return 2 * self.scale / (ops.smooth(proximal.length(slopes)) + self.scale)


@dataclass(frozen=True)
class Floor:
    """The sharp image stays above a share of the darkest blurred pixel nearby, where rings would show.

    In linear light that is everywhere, since encoding magnifies the shadows. At night the share
    rises to the brightness of the lights nearby, which would get a dark band beside them.
    """

    share: Share = 0.3  # in linear light
    reach: Weight = 0.4  # kernel sizes: the side of the window

    def __call__(self, frames: Tensor, stats: Statistics, size: int) -> Tensor:
        """Return the floor (B, C, H, W) for `frames` (B, T, C, H, W)."""
        floor, night = stats.floor[:, 0], stats.night[:, 0]
        if not (stats.decoded or night.any()):
            return floor
        image = ops.frame_mean(frames)
        darkest = ops.smooth(-ops.window_maximum(-image, round(self.reach * size) | 1))
        light = ops.window_maximum(image.amax(1, keepdim=True).clamp(0, 1), size | 1)
        floor = (darkest * ops.smooth(light)).where(night, floor)
        black = (-stats.offset / stats.scale)[:, 0]
        return floor.maximum(black.lerp(darkest, self.share)) if stats.decoded else floor
