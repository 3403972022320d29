"""The blind criterion between kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Weight
from kmtorch.evidence.periodogram import Periodogram, periodogram
from kmtorch.evidence.slopes import Slopes, slopes
from kmtorch.evidence.spectrum import SpectrumModel
from kmtorch.kernels.shapes import RIM_LIGHT, rim_light
from kmtorch.ops import fourier
from kmtorch.prepare.observed import rows_of
from kmtorch.prepare.scene import Scene


class Evidence(NamedTuple):
    slopes: Slopes
    periodogram: Periodogram

    def rows(self, rows: list[int]) -> "Evidence":
        field, window, variance = self.slopes
        return Evidence(
            Slopes(field[:, rows], window[rows], variance[rows]), rows_of(self.periodogram, rows)
        )


def evidence(scene: Scene, size: int) -> Evidence:
    """For kernels up to `size`."""
    tapered = slopes(scene, size)
    return Evidence(tapered, periodogram(tapered, size))


@dataclass(frozen=True)
class Sparsity:
    """mean log(e / mean e + offset), for e the squared gradients of a Wiener deconvolution.

    A wrong kernel, and a mirrored one too, spreads each edge into echoes, which fill the flat areas.
    """

    offset: Positive = 0.05
    noise_weight: Weight = 3.0  # times the noise over the scene's power, in the Wiener filter
    least_weight: Positive = 2e-3

    def __call__(self, data: Slopes, kernels: Tensor) -> Tensor:
        """(R, n, h, h) -> (R, n)."""
        size, (rows, columns) = max(kernels.shape[-2:]), data.window.shape[-2:]
        shape = ops.canvas(data.window, size // 2 + 1, size // 2 + 1)
        spectrum = fourier.forward(ops.pad(data.field, shape))
        laplacian, window = fourier.laplacian(shape, kernels), data.window.square()
        variance, area = data.variance[..., None], ops.total(window)
        signal = (ops.total(data.field.square().sum(0)) / area - 4 * variance).clamp_min(1e-6)
        costs = []
        for kernel in kernels.unbind(1):  # one at a time, to bound memory
            weight = self.noise_weight * variance * ops.total(kernel.square()) / signal
            transfer = fourier.transfer(kernel, shape)
            gain = (fourier.power(transfer) + (weight + self.least_weight) * laplacian).reciprocal()
            edges = fourier.inverse(ops.Factor(transfer * gain).conjugate_times(spectrum), shape)
            energy = edges[..., :rows, :columns].square().sum(0)
            relative = energy / (ops.total(energy) / area * window + 1e-30)
            costs.append(ops.total((relative + self.offset).log() * window) / area)
        return torch.cat(costs, 1)[..., 0]


@dataclass(frozen=True)
class Criterion:
    """log(spectral misfit) + sparsity_weight·sparsity - mimicry_weight·log(misfit to a plain scene).

    Lower is better. The last term counts against a kernel that stands in for the scene's own
    spectrum, as a streak along its straight lines does. Light on the grid's rim costs something too.
    """

    spectrum: SpectrumModel = SpectrumModel()
    plain: SpectrumModel = SpectrumModel(directions=0, rings=0, tail=0)
    sparsity: Sparsity = Sparsity()
    sparsity_weight: Weight = 1.0
    mimicry_weight: Weight = 0.4
    rim_weight: Weight = 0.3
    rim_light: Positive = RIM_LIGHT  # the share of the light there that costs all of that

    def __call__(self, data: Evidence, kernels: Tensor) -> Tensor:
        """(R, n, h, h) -> (R, n)."""
        cost = self.spectrum(data.periodogram, kernels).misfit.log()
        cost = cost + self.sparsity_weight * self.sparsity(data.slopes, kernels)
        if self.mimicry_weight:
            cost = cost - self.mimicry_weight * self.plain(data.periodogram, kernels).misfit.log()
        cost = cost + self.rim_weight * (rim_light(kernels) / self.rim_light).clamp_max(1)
        return cost.nan_to_num(torch.inf)
