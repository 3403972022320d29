"""What the blurred image would have shown where it was not observed.

An FFT needs a whole periodic canvas. A ramp in the padding, or a smooth fill under a letterbox
bar, is nothing that the kernel could have made, and its error rings across the image.
"""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Steps
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from kmtorch.optim.linear import conjugate_gradients


@dataclass(frozen=True)
class BoundaryExtension:
    """The unobserved pixels minimise Σ |FB|²·λL / (|FK|² + λL), where L is the Laplacian.

    That is the blurred image's improbability under a Gaussian prior on the scene's gradients.
    """

    weight: Positive = 0.03  # λ
    steps: Steps = 6  # of conjugate gradients

    def __call__(self, data: Tensor, known: Tensor, blur: Convolution) -> Tensor:
        """Return `data` (B, T, C, H, W) with its first guess improved where `known` is 0."""
        cost, free = blur.residual_gain(self.weight), 1 - known

        def filtered(gain: Tensor, values: Tensor) -> Tensor:
            return fourier.inverse(fourier.forward(values).mul_(gain), blur.shape).mul_(free)

        # The inverse on the whole canvas. Without it, large kernels need hundreds of steps.
        preconditioner = partial(filtered, (cost + self.weight**2).reciprocal())
        slope = partial(filtered, cost)
        return data - conjugate_gradients(
            slope, slope(data), None, self.steps, lambda a, b: ops.total(a * b), preconditioner
        )
