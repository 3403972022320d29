"""How sparse an image's gradients become under a kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from kmtorch.select.gradients import TaperedGradients


@dataclass(frozen=True)
class Sparsity:
    """mean log(e / mean e + offset), for e the squared gradients of a Wiener deconvolution.

    A wrong kernel, and a mirrored one too, spreads each edge into echoes, which fill the flat areas.
    """

    offset: Positive = 0.05
    least_weight: Positive = 2e-3  # added to the noise over the scene's power, in that filter

    def gain(self, data: TaperedGradients, kernel: Tensor, shape: ops.Shape) -> Tensor:
        """Return the Wiener filter (R, 1, H, W') that undoes the mirror image of `kernel` (R, h, w)."""
        variance, area = data.variance[..., None], ops.total(data.window.square())
        signal = (ops.total(data.field.square().sum(0)) / area - 4 * variance).clamp_min(1e-6)
        weight = variance * ops.total(kernel.square()) / signal
        blur = Convolution.of(kernel[:, None], shape)
        return blur.solve(blur.otf[:, 0], weight[:, None] + self.least_weight)

    def __call__(self, data: TaperedGradients, kernels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the costs (R, n) of kernels (R, n, h, w) and of their mirrors. Lower is sparser."""
        size, (rows, columns) = max(kernels.shape[-2:]), data.window.shape[-2:]
        shape = ops.canvas(data.window, size // 2 + 1, size // 2 + 1)
        # The two directions take the place of channels.
        spectrum = fourier.forward(ops.pad(data.field, shape)).transpose(0, 1)[:, None]
        window, costs = data.window.square(), []
        area = ops.total(window)
        for kernel in kernels.unbind(1):  # one at a time, to bound memory
            gain = self.gain(data, kernel, shape)[:, None]
            for side in (gain.conj_physical(), gain):  # a mirror image has the conjugate OTF
                solved = fourier.inverse(spectrum * side, shape)[:, 0, :, :rows, :columns]
                energy = ops.energy(solved.transpose(0, 1)[:, :, None])[:, 0]
                relative = energy / (window * (ops.total(energy) / area)).add_(1e-30)
                costs.append(ops.total(relative.add_(self.offset).log_().mul_(window)) / area)
        both = torch.cat(costs, 1)[..., 0]
        return both[:, ::2], both[:, 1::2]
