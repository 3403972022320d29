"""The data terms and edge priors that `Splitting` combines."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Share, Weight
from kmtorch.ops.corners import Corners


@dataclass(frozen=True)
class Squares:
    """precision·r² / 2 for a residual r."""

    def dual(
        self, precision: Tensor, variance: Tensor, coupling: float
    ) -> Callable[[Tensor], Tensor]:
        """What the term's proximal step takes off a residual."""
        share = precision / (precision + coupling)
        return lambda residual: residual * share


@dataclass(frozen=True)
class Absolutes(Squares):
    """precision·scale·σ·|r|."""

    scale: Positive = 1.5  # noise deviations at which its slope is that of `Squares`

    def dual(
        self, precision: Tensor, variance: Tensor, coupling: float
    ) -> Callable[[Tensor], Tensor]:
        bound = precision * (self.scale / coupling) * variance.sqrt()
        return lambda residual: residual.clamp(-bound, bound)


class EdgePrice(ABC):
    """The local weight p of a prior Σ p·|∇I|."""

    @abstractmethod
    def __call__(self, slopes: Tensor, corners: Corners) -> Tensor | float: ...


@dataclass(frozen=True)
class TotalVariation(EdgePrice):
    price: Positive = 0.6

    def __call__(self, slopes: Tensor, corners: Corners) -> float:
        return self.price


@dataclass(frozen=True)
class HyperLaplacian(EdgePrice):
    """The slope of |∇I|^0.5."""

    price: Positive = 0.13
    offset: Positive = 0.004  # keeps it finite

    def __call__(self, slopes: Tensor, corners: Corners) -> Tensor:
        return self.price * (corners.length(slopes) + self.offset).rsqrt()


@dataclass(frozen=True)
class Logarithmic(EdgePrice):
    """The slope of 2·scale·log(|∇I| + scale), with |∇I| averaged over 3×3 pixels."""

    scale: Positive = 0.023  # gradients well above this are edges, and nearly free

    def __call__(self, slopes: Tensor, corners: Corners) -> Tensor:
        return 2 * self.scale / (ops.smooth(corners.length(slopes)) + self.scale)


@dataclass(frozen=True)
class Glare:
    """The variance of a night scene's model error: (|∇B|·(least + lit·B²))², both taken nearby.

    A camera bends its tone curve towards white, so the blur of a light is no convolution.
    """

    least: Weight = 0.15
    lit: Weight = 2.5
    reach: Weight = 0.25  # kernel sizes
    least_share: Share = 0.95  # of the darkest pixel nearby, beside a light
    nearby: Weight = 0.36  # kernel sizes

    def floor(self, frames: Tensor, size: int) -> Tensor:
        """What the sharp image (B, C, H, W) stays above, so that a light gets no dark band beside it."""
        image = ops.frame_mean(frames)
        darkest = -ops.window_maximum(-image, round(self.nearby * size) | 1)
        light = ops.window_maximum(image.amax(1, keepdim=True).clamp(0, 1), size | 1)
        return self.least_share * ops.smooth(darkest * light)

    def __call__(self, frames: Tensor, size: int) -> Tensor:
        side, planes = 2 * round(self.reach * size / 2) + 1, frames.flatten(0, 1)
        steep = ops.window_mean(
            ops.pad(
                ops.energy(ops.gradient(planes))[..., :-1, :-1],
                (planes.shape[-2], planes.shape[-1]),
            ),
            side,
        )
        light = ops.window_maximum(planes.amax(1, keepdim=True).clamp(0, 1), side)
        return (steep.clamp_min(0) * (self.least + self.lit * light.square()).square()).unflatten(
            0, frames.shape[:2]
        )
