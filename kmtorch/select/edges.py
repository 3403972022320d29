"""What an image's edges are like, before and after a kernel is undone.

A right kernel makes them sparser. A field without edges has Gaussian gradients under any kernel, a
scene of lines has them in one direction, and a kernel that is too wide leaves too much fine detail.
"""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.ops import fourier
from kmtorch.select.gradients import TaperedGradients
from kmtorch.select.sparsity import Sparsity

SMOOTHING = 0.7  # px, a Gaussian's σ; it keeps the finest noise from hiding the edges


def edge_figures(data: TaperedGradients, kernel: Tensor, sparsity: Sparsity) -> Tensor:
    """Return six figures of the gradients as they are, and six with `kernel` (R, h, w) undone."""
    size, (rows, columns) = max(kernel.shape[-2:]), data.window.shape[-2:]
    shape = ops.canvas(data.window, size // 2 + 1, size // 2 + 1)
    laplacian, window = fourier.laplacian(shape, kernel), data.window
    spectrum = fourier.forward(ops.pad(data.field, shape)) * (-(SMOOTHING**2) / 2 * laplacian).exp()
    undone = spectrum * sparsity.gain(data, kernel, shape).conj_physical()[:, 0]
    spectra = torch.stack([spectrum, undone], 1)
    x, y = fourier.inverse(spectra, shape)[..., :rows, :columns]
    power, energy = fourier.power(spectra).sum(0), x * x + y * y + 1e-20

    def mean(values: Tensor, order: int) -> Tensor:
        return ops.total(values) / ops.total(window**order)

    level = mean(energy, 2)
    relative = energy / level
    figures = (
        mean(relative.square(), 4).log(),  # the kurtosis; Gaussian gradients give log 2
        mean(relative.sqrt(), 1).log(),
        mean((relative / (window.square() + 1e-30) + sparsity.offset).log() * window.square(), 2),
        ops.total(x * x - y * y).hypot(2 * ops.total(x * y)) / ops.total(energy),
        (ops.total(power * laplacian) / (ops.total(power) + 1e-30) + 1e-6).log(),
        (level / data.variance[..., None]).log(),
    )
    return torch.cat(figures, 2)[..., 0].movedim(0, 1).flatten(1)
