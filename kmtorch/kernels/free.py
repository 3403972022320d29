"""The free-form kernel of the comparators: ridge least squares, then a clean-up."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.kernels.energy import KernelEnergy
from kmtorch.kernels.model import KernelModel
from kmtorch.optim.directions import dot
from kmtorch.optim.linear import conjugate_gradients
from kmtorch.settings import Settings

CG_STEPS = 20
CUT = 0.05  # of the peak, as in Pan et al. and Bai et al.
ISLAND_MASS = 0.1  # of the kernel, as in Pan et al.
DETECTIONS = 3
SUPPORT_WEIGHT = 0.075  # of the L1 penalty off the support, against the peak


def remove_islands(kernel: Tensor) -> Tensor:
    """Zero the 8-connected parts that hold under a tenth of the light, except the heaviest."""
    size = kernel.shape[-1]
    inside = (kernel > 0).to(kernel.dtype)
    labels = inside * torch.arange(1, size * size + 1, device=kernel.device).view(size, size)
    for _ in range(2 * size):  # long enough for a trail that doubles back
        wide = functional.pad(labels, (1, 1, 1, 1))
        wide = wide[:, :-2].maximum(wide[:, 1:-1]).maximum(wide[:, 2:])
        labels = wide[..., :-2].maximum(wide[..., 1:-1]).maximum(wide[..., 2:]) * inside
    index, flat = labels.long().flatten(1), kernel.flatten(1)
    mass = flat.new_zeros(len(flat), size * size + 1).scatter_add(1, index, flat).gather(1, index)
    least = (ISLAND_MASS * flat.sum(1, keepdim=True)).minimum(mass.amax(1, keepdim=True))
    return kernel * (mass >= least).view_as(kernel)


def detect_support(kernel: Tensor, size: int, iteration: int) -> Tensor:
    """Xu and Jia's rule: the values above the first significant jump in sorted order. Flat rows."""
    ordered = kernel.sort(1).values
    jumps = ordered.diff(dim=1) > ordered[:, -1:] / (2 * size * iteration)
    return kernel > ordered.gather(1, jumps.int().argmax(1, keepdim=True))


class FreeModel(KernelModel):
    def __init__(self, first: Tensor, sky: Tensor, frames: int, settings: Settings) -> None:
        super().__init__(sky, frames)
        self.state, self.size, self.cleanup = first, first.shape[-1], settings.cleanup

    def kernel(self) -> Tensor:
        return self.state

    def _accept(self, kernel: Tensor) -> None:
        mass = fourier.total(kernel)
        self.state = (kernel / mass).where(mass > 1e-12, self.state)

    def fit(self, data: KernelEnergy, progress: float) -> Tensor:
        flat = conjugate_gradients(data.apply, data.cross, self.state.flatten(1), CG_STEPS, dot)
        flat = flat.clamp_min(0)
        if self.cleanup == "support":
            for iteration in range(1, DETECTIONS + 1):
                flat = self._penalise_outside(data, flat, iteration)
        kernel = flat.view_as(self.state)
        if self.cleanup in ("cut", "islands"):
            kernel = kernel * (kernel >= CUT * kernel.amax((1, 2), keepdim=True))
        self._accept(remove_islands(kernel) if self.cleanup == "islands" else kernel)
        return torch.zeros_like(self.sky[:, 0], dtype=torch.int64)

    def _penalise_outside(self, data: KernelEnergy, flat: Tensor, iteration: int) -> Tensor:
        """One reweighted least-squares step of an L1 penalty off the detected support."""
        peak = flat.amax(1, keepdim=True) + 1e-12
        outside = ~detect_support(flat, self.size, iteration)
        weights = outside * SUPPORT_WEIGHT * peak / (flat + 1e-3 * peak)
        solved = conjugate_gradients(
            lambda k: data.apply(k) + weights * k,
            data.cross,
            flat,
            CG_STEPS,
            dot,
            1 / (1 + weights),
        )
        return solved.clamp_min(0)

    def _sampled(self, size: int, factor: float, offset: Tensor) -> Tensor:
        """Bilinear resampling, one axis after the other."""
        like = {"device": self.state.device, "dtype": self.state.dtype}
        source = torch.arange(self.size, **like) - self.size // 2  # type: ignore[call-overload]
        target = (torch.arange(size, **like) - size // 2) / factor  # type: ignore[call-overload]
        x, y = offset[..., None, None].unbind(1)
        columns, rows = ((1 - (target[:, None] - d - source).abs()).clamp_min(0) for d in (x, -y))
        return rows @ self.state @ columns.mT

    def enlarge(self, factor: float, size: int, progress: float) -> None:
        kernel = self._sampled(size, factor, self.state.new_zeros(len(self.state), 2))
        self.state, self.size = kernel / fourier.total(kernel), size

    def shift(self, offset: Tensor) -> None:
        # Whole pixels only: interpolating would widen the kernel.
        self._accept(self._sampled(self.size, 1.0, offset.round()))
