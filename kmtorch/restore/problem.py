"""What a last pass is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import halo_transfer
from kmtorch.ops import fourier
from kmtorch.prepare.survey import Survey
from kmtorch.restore.balance import Weights
from kmtorch.restore.cosine import BLOCK


class Blur(NamedTuple):
    kernel: Tensor  # (B, T, h, w), unit sum
    halo: Tensor | None = None  # (B, T, 1, 1)
    relaxation: Tensor | float = 1.0  # how far the loop lowered its prior's weight
    fields: Sequence[Field] | None = None  # if the blur varies; then `kernel` is that at the centre

    def transfer(self, shape: ops.Shape) -> Tensor:
        """(B, T, 1, H, W')."""
        core = fourier.transfer(self.kernel, shape)
        if self.halo is not None:
            wings = halo_transfer(self.kernel.shape[-1], shape, self.kernel)
            core = core * (1 - self.halo) + self.halo * wings
        return core[:, :, None]


class Deconvolution(NamedTuple):
    """One tile to restore, on a scale of about 0 to 1. T is 1 outside a burst."""

    frames: Tensor  # (B, T, C, H, W), with gaps filled
    known: Tensor  # the same shape: 1 where a pixel was observed, else 0
    smoothing: Tensor | float  # the user's factor on the regularisation
    blur: Blur
    facts: Survey
    weights: Weights

    @property
    def kernel(self) -> Tensor:
        """(B, T, h, w), without the halo."""
        return self.blur.kernel

    @property
    def variance(self) -> Tensor:
        """(B, 1, 1, 1), of the noise."""
        return self.facts.variance[:, 0]


class LastPass(ABC):
    """A deconvolution with a known kernel. Subclass it and pass an instance as `last_pass=`."""

    @abstractmethod
    def __call__(self, problem: Deconvolution) -> Tensor:
        """The sharp image, (B, C, H, W)."""

    def with_flux(self, image: Tensor, gain: Tensor) -> Tensor:
        """`image` with the light that it lacks against the input, as a share `gain` of its own."""
        return image.clamp_min(0) * gain + image


def canvas(problem: Deconvolution, least_pad: int) -> ops.Shape:
    """Fast, made of whole cosine blocks, and with room for the kernel between opposite borders."""
    sides = []
    for side, reach in zip(problem.frames.shape[-2:], problem.kernel.shape[-2:], strict=True):
        side = ops.good_length(side + max(reach, least_pad))
        while side % BLOCK:
            side = ops.good_length(side + 1)
        sides.append(side)
    return sides[0], sides[1]
