"""What is done to a free-form kernel's small values after each fit."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.config.constants import Count, Share, Steps, Weight
from kmtorch.kernels.misfit import Misfit


def remove_islands(kernel: Tensor, share: float) -> Tensor:
    """Zero the 8-connected parts that hold under `share` of the light, except the heaviest."""
    size = kernel.shape[-1]
    inside = (kernel > 0).to(kernel.dtype)
    labels = inside * torch.arange(1, size * size + 1, device=kernel.device).view(size, size)
    for _ in range(2 * size):  # long enough for a trail that doubles back
        wide = functional.pad(labels, (1, 1, 1, 1))
        wide = wide[:, :-2].maximum(wide[:, 1:-1]).maximum(wide[:, 2:])
        labels = wide[..., :-2].maximum(wide[..., 1:-1]).maximum(wide[..., 2:]) * inside
    index, flat = labels.long().flatten(1), kernel.flatten(1)
    mass = flat.new_zeros(len(flat), size * size + 1).scatter_add(1, index, flat).gather(1, index)
    least = (share * flat.sum(1, keepdim=True)).minimum(mass.amax(1, keepdim=True))
    return kernel * (mass >= least).view_as(kernel)


def detect_support(kernel: Tensor, size: int, iteration: int) -> Tensor:
    """Mark the values of flat kernels above the first large jump in sorted order, as Xu and Jia do."""
    ordered = kernel.sort(1).values
    jumps = ordered.diff(dim=1) > ordered[:, -1:] / (2 * size * iteration)
    return kernel > ordered.gather(1, jumps.int().argmax(1, keepdim=True))


@dataclass(frozen=True)
class Cleanup:
    """This clean-up leaves the kernel as it is."""

    def __call__(self, kernel: Tensor, data: Misfit) -> Tensor:
        return kernel


@dataclass(frozen=True)
class Cut(Cleanup):
    """Zero what is under a share of the peak."""

    share: Share = 0.05  # as in Pan et al. and Bai et al.

    def __call__(self, kernel: Tensor, data: Misfit) -> Tensor:
        return kernel * (kernel >= self.share * kernel.amax((1, 2), keepdim=True))


@dataclass(frozen=True)
class Islands(Cut):
    """Zero what is under a share of the peak, and then the small connected parts."""

    mass: Share = 0.1  # as in Pan et al.

    def __call__(self, kernel: Tensor, data: Misfit) -> Tensor:
        return remove_islands(super().__call__(kernel, data), self.mass)


@dataclass(frozen=True)
class Support(Cleanup):
    """Xu and Jia's iterative support detection: reweighted steps of an L1 penalty off the support."""

    detections: Count = 3
    weight: Weight = 0.075  # against the peak
    steps: Steps = 20

    def __call__(self, kernel: Tensor, data: Misfit) -> Tensor:
        flat = kernel.flatten(1)
        for iteration in range(1, self.detections + 1):
            peak = flat.amax(1, keepdim=True) + 1e-12
            outside = ~detect_support(flat, kernel.shape[-1], iteration)
            weights = outside * self.weight * peak / (flat + 1e-3 * peak)
            flat = data.solve(flat, self.steps, weights).clamp_min(0)
        return flat.view_as(kernel)
