"""What a last pass is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import halo_otf
from kmtorch.operators import Convolution
from kmtorch.prepare.statistics import Statistics
from kmtorch.restore.cosine import BLOCK
from kmtorch.restore.weights import Weights

LEAST_PAD = 32  # px; over less, opposite borders feel each other


class Blur(NamedTuple):
    kernel: Tensor  # (B, T, h, w) or (B, T, C, h, w), with unit sums
    halo: Tensor | None = None  # the same, with one share for each kernel
    relaxation: Tensor | float = 1.0  # how far the loop lowered its prior's weight
    fields: Sequence[Field] | None = None  # if the blur varies; then `kernel` is that at the centre

    def on(self, shape: ops.Shape) -> Convolution:
        if self.halo is None:
            return Convolution.of(self.kernel, shape)
        wide = halo_otf(self.kernel.shape[-1], shape, self.kernel)
        return Convolution.of(self.kernel, shape, (self.halo, wide))


class Deconvolution(NamedTuple):
    """One tile to restore, on a scale of about 0 to 1. T is 1 outside a burst."""

    frames: Tensor  # (B, T, C, H, W), with gaps filled
    known: Tensor  # the same shape: 1 where a pixel was observed, else 0
    smoothing: Tensor | float  # the user's factor on the regularisation
    blur: Blur
    stats: Statistics
    weights: Weights

    @property
    def kernel(self) -> Tensor:
        """(B, T, h, w) without the halo, or (B, T, C, h, w) under `per_channel`."""
        return self.blur.kernel

    @property
    def variance(self) -> Tensor:
        """(B, 1, 1, 1), of the noise."""
        return self.stats.variance[:, 0]


class LastPass(ABC):
    """A deconvolution with a known kernel. Subclass it and pass an instance as `last_pass=`."""

    @abstractmethod
    def __call__(self, problem: Deconvolution) -> Tensor:
        """The sharp image, (B, C, H, W)."""

    def with_flux(self, image: Tensor, gain: Tensor) -> Tensor:
        """`image` with the light that it lacks against the input, as a share `gain` of its own."""
        return image.clamp_min(0) * gain + image


def canvas(problem: Deconvolution) -> ops.Shape:
    """Fast, made of whole cosine blocks, and with room for the kernel between opposite borders."""
    sides = []
    for side, reach in zip(problem.frames.shape[-2:], problem.kernel.shape[-2:], strict=True):
        side = ops.good_length(side + max(reach, LEAST_PAD))
        while side % BLOCK:
            side = ops.good_length(side + 1)
        sides.append(side)
    return sides[0], sides[1]
