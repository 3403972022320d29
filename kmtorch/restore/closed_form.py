"""The paper's latent update, as a last pass."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive
from kmtorch.ops import fourier
from kmtorch.restore.problem import Deconvolution, LastPass, canvas


def closed_form(frames: Tensor, transfer: Tensor, weight: Tensor | float) -> Tensor:
    """F⁻¹[conj(FK)·FB / (|FK|² + weight·(|F∂x|² + |F∂y|² + 1))], on periodic frames (B, T, C, H, W)."""
    shape = frames.shape[-2], frames.shape[-1]
    data = ops.frame_mean(transfer.conj() * fourier.forward(frames))
    prior = weight * (fourier.laplacian(shape, frames) + 1)
    gain = (ops.frame_mean(fourier.power(transfer)) + prior).reciprocal()
    return fourier.inverse(data * gain, shape)


@dataclass(frozen=True)
class ClosedForm(LastPass):
    """argmin ‖I*K - B‖² + λ3(‖∇I‖² + ‖I‖²)."""

    weight: Positive = 1e-2  # λ3
    decays: bool = False  # as the loop's own weight did
    least_pad: Count = 32  # px; over less, opposite borders feel each other

    def __call__(self, problem: Deconvolution) -> Tensor:
        (rows, columns), shape = problem.frames.shape[-2:], canvas(problem, self.least_pad)
        weight = self.weight * problem.smoothing * (problem.blur.relaxation if self.decays else 1)
        image = closed_form(ops.extend(problem.frames, shape), problem.blur.transfer(shape), weight)
        return image[..., :rows, :columns]

    def with_flux(self, image: Tensor, gain: Tensor) -> Tensor:
        return image  # left as the paper prints it
