"""The data terms and edge priors that `ADMM` combines."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Share, Weight
from kmtorch.observe.statistics import Statistics
from kmtorch.ops.proximal import Proximal


@dataclass(frozen=True)
class Squares:
    """precision·r² / 2 for a residual r."""

    def dual(self, precision: Tensor, variance: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
        """What the term's proximal step takes off a residual."""
        share = precision / (precision + rho)
        return lambda residual: residual * share


@dataclass(frozen=True)
class Absolutes(Squares):
    """precision·scale·σ·|r|."""

    scale: Positive = 1.5  # noise deviations at which its slope is that of `Squares`

    def dual(self, precision: Tensor, variance: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
        bound = precision * (self.scale / rho) * variance.sqrt()
        return lambda residual: residual.clamp(-bound, bound)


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
    """The slope of |∇I|^0.5."""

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
class Shadows:
    """A floor for linear light. Ringing that is faint there is loud once the shadows are encoded."""

    share: Share = 0.3  # of the least light within half a kernel's width of the blurred image

    def __call__(self, frames: Tensor, stats: Statistics, size: int) -> Tensor:
        """What the sharp image (B, C, H, W) stays above."""
        darkest = ops.smooth(-ops.window_maximum(-ops.frame_mean(frames), size // 2 | 1))
        return (-stats.offset / stats.scale)[:, 0].lerp(darkest, self.share)


@dataclass(frozen=True)
class Glare:
    """The variance of a night scene's model error: (|∇B|·B²)², both taken nearby.

    A camera bends its tone curve towards white, so the blur of a light is no convolution.
    """

    reach: Weight = 0.3  # kernel sizes

    def floor(self, frames: Tensor, size: int) -> Tensor:
        """What the sharp image (B, C, H, W) stays above, so that a light gets no dark band beside it."""
        image = ops.frame_mean(frames)
        darkest = -ops.window_maximum(-image, round(self.reach * size) | 1)
        light = ops.window_maximum(image.amax(1, keepdim=True).clamp(0, 1), size | 1)
        return ops.smooth(darkest * light)

    def __call__(self, frames: Tensor, size: int) -> Tensor:
        side, planes = round(self.reach * size) | 1, frames.flatten(0, 1)
        steep = ops.window_mean(
            ops.pad(
                ops.energy(ops.gradient(planes))[..., :-1, :-1],
                (planes.shape[-2], planes.shape[-1]),
            ),
            side,
        )
        light = ops.window_maximum(planes.amax(1, keepdim=True).clamp(0, 1), side)
        return (steep.clamp_min(0) * light.square().square()).unflatten(0, frames.shape[:2])
