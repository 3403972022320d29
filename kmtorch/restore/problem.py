"""What a last pass is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import halo_otf
from kmtorch.observe.statistics import Statistics
from kmtorch.ops.convolution import Convolution
from kmtorch.restore.cosine import BLOCK
from kmtorch.restore.weights import Weights

LEAST_PAD = 32  # px; over less, opposite borders feel each other


class Blur(NamedTuple):
    kernel: Tensor  # (B, T, h, w) or (B, T, C, h, w), with unit sums
    halo: Tensor | None = None  # the same, with one share for each kernel
    relaxation: Tensor | float = 1.0  # how far the loop lowered its prior's weight
    fields: Sequence[Field] | None = None  # if the blur varies; then `kernel` is that at the centre
    varying: Tensor | None = None  # (B,): the images whose field is used, if not all

    def for_each_band(self, bands: int) -> "Blur":
        """Return the blur of so many bands of every image, each as a grey image of its own."""

        def spread(part: Any) -> Any:
            if not isinstance(part, Tensor):
                return part
            if part.ndim == 5:
                return part.movedim(2, 1).flatten(0, 1)
            return part.repeat_interleave(bands, 0)

        fields = self.fields and [field for field in self.fields for _ in range(bands)]
        return Blur(*map(spread, self))._replace(fields=fields)

    def on(self, shape: ops.Shape) -> Convolution:
        if self.halo is None:
            return Convolution.of(self.kernel, shape)
        wide = halo_otf(self.kernel.shape[-1], shape, self.kernel)
        return Convolution.of(self.kernel, shape, (self.halo, wide))


class Deconvolution(NamedTuple):
    """What a `LastPass` is given: one tile, with values from about 0 to 1.

    Attributes:
        frames: (B, T, C, H, W), with gaps filled. T is 1 outside a burst.
        known: The same shape: 1 where a pixel was observed, and otherwise 0.
        smoothing: The user's factor on the regularisation.
    """

    frames: Tensor
    known: Tensor
    smoothing: Tensor | float
    blur: Blur
    stats: Statistics
    weights: Weights

    @property
    def kernel(self) -> Tensor:
        """The kernel lacks the halo, and is (B, T, h, w), or (B, T, C, h, w) under `per_channel`."""
        return self.blur.kernel

    @property
    def variance(self) -> Tensor:
        """The noise has this variance (B, 1, 1, 1)."""
        return self.stats.variance[:, 0]


class LastPass(ABC):
    """The deconvolution that makes the result, once the kernel is known.

    Subclass it, write `__call__`, and pass an instance as `last_pass=`.

    Examples:
        >>> class Unchanged(kmtorch.parts.LastPass):
        ...     def __call__(self, problem):
        ...         return problem.frames.mean(1)
        >>> kmtorch.deconvolve(torch.rand(32, 32), torch.ones(1, 1), last_pass=Unchanged()).shape
        torch.Size([32, 32])
    """

    @abstractmethod
    def __call__(self, problem: Deconvolution) -> Tensor:
        """Return the sharp image (B, C, H, W)."""

    def with_flux(self, image: Tensor, gain: Tensor) -> Tensor:
        """Give `image` the light that it lacks against the input, as a share `gain` of its own."""
        return image.clamp_min(0) * gain + image


def canvas(problem: Deconvolution) -> ops.Shape:
    """Return a quick shape of whole cosine blocks, with room for the kernel between the borders."""
    sides = []
    for side, reach in zip(problem.frames.shape[-2:], problem.kernel.shape[-2:], strict=True):
        side = ops.good_length(side + max(reach, LEAST_PAD))
        while side % BLOCK:
            side = ops.good_length(side + 1)
        sides.append(side)
    return sides[0], sides[1]
