"""What the blurred image would have shown in the padding around it.

An FFT needs a periodic canvas. A ramp in the padding is nothing that the kernel could have made,
and its error rings across the whole image. So the padding gets its expected value under the kernel.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Steps
from kmtorch.ops import fourier

JITTER = 1e-5  # keeps the factorisation within float32; repeated sweeps undo its pull


class _Strip:
    """The padding below row `start`. For each column frequency it is one small Toeplitz system."""

    def __init__(self, cost: Tensor, start: int) -> None:
        self.cost, self.start, rows = cost, start, cost.shape[-2]
        index = torch.arange(rows - start, device=cost.device)
        lags = torch.fft.ifft(cost.mT + JITTER)
        self.factor = torch.linalg.cholesky_ex(lags[..., (index[:, None] - index) % rows]).L

    def solved(self, data: Tensor) -> Tensor:
        slope = torch.fft.ifft(fourier.forward(data) * self.cost, dim=-2)[..., self.start :, :]
        # The channels are right-hand sides.
        half = torch.linalg.solve_triangular(
            self.factor, slope.transpose(-1, -3)[..., None, :, :, :], upper=False
        )
        step = torch.linalg.solve_triangular(self.factor.mH, half, upper=True)
        step = torch.fft.irfft(step[..., 0, :, :, :].transpose(-1, -3), data.shape[-1])
        return torch.cat([data[..., : self.start, :], data[..., self.start :, :] - step], -2)


@dataclass(frozen=True)
class Margins:
    """The padding minimises Σ |FB|²·λL / (|FK|² + λL), where L is the Laplacian.

    That is the blurred image's improbability under a Gaussian prior on the scene's gradients.
    The strips below and beside the image are solved exactly, in turn.
    """

    weight: Positive = 0.03  # λ; anything from 0.003 to 0.3 does as well
    sweeps: Steps = 2

    def __call__(self, data: Tensor, inside: ops.Shape, power: Tensor) -> Tensor:
        """`data` (..., C, H, W) has the image at its top left; `power` (..., 1, H, W') is |FK|²."""
        shape = data.shape[-2], data.shape[-1]
        prior = self.weight * fourier.laplacian(shape, data)
        cost = prior / (power + prior)
        turned = fourier.forward(fourier.inverse(cost, shape).mT).real
        strips = _Strip(cost, inside[0]), _Strip(turned, inside[1])
        for strip in strips * self.sweeps:
            data = strip.solved(data).mT
        return data
