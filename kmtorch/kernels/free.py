"""The free-form kernel of the comparators: a value per pixel."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Steps
from kmtorch.kernels.cleanup import Cleanup, Cut
from kmtorch.kernels.family import Start
from kmtorch.kernels.gaussians import to_kernel
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Energy, Kernel, KernelModel

_SKETCH = MixtureKernel()  # draws the first kernel


def _sampled(kernel: Tensor, size: int, factor: float, offset: Tensor | None = None) -> Tensor:
    """Resample kernels bilinearly, one axis after the other."""
    source, target = (
        torch.arange(side, device=kernel.device, dtype=kernel.dtype) - side // 2
        for side in (kernel.shape[-1], size)
    )
    offset = kernel.new_zeros(len(kernel), 2) if offset is None else offset
    x, y = offset[..., None, None].unbind(1)
    gaps = ((target[:, None] / factor - d - source) * min(factor, 1) for d in (x, -y))
    columns, rows = ((1 - gap.abs()).clamp_min(0) for gap in gaps)
    return rows @ kernel @ columns.mT


def _normalised(pixels: Tensor, fallback: Tensor) -> Tensor:
    mass = ops.total(pixels)
    return (pixels / mass).where(mass > 1e-12, fallback)


@dataclass(frozen=True)
class FreeKernel(KernelModel):
    """K = A⁻¹b by linear conjugate gradients; then clipped at zero, cleaned, and divided by its sum."""

    cleanup: Cleanup = Cut()
    steps: Steps = 20

    def first(self, start: Start, like: Tensor) -> Tensor:
        return to_kernel(_SKETCH.family.gaussians(_SKETCH.first(start, like)), start.size)

    def imitation(self, given: Tensor | Mixture, size: int, zoom: float, fineness: float) -> Tensor:
        pixels = _sampled(given.render() if isinstance(given, Mixture) else given, size, zoom)
        return pixels / ops.total(pixels)

    def pixels(self, kernel: Kernel) -> Tensor:
        return kernel.state

    def fit(self, kernel: Kernel, energy: Energy) -> Kernel:
        flat = energy.data.solve(kernel.state.flatten(1), self.steps)
        cleaned = self.cleanup(flat.clamp_min(0).view_as(kernel.state), energy.data)
        failed = ~flat.isfinite().all(1)
        return replace(kernel, state=_normalised(cleaned, kernel.state), failed=failed)

    def enlarged(self, kernel: Kernel, factor: float, size: int, fineness: float) -> Tensor:
        return self.imitation(kernel.state, size, factor, fineness)

    def shifted(self, kernel: Kernel, offset: Tensor) -> Tensor:
        # Whole pixels only: interpolating would widen the kernel.
        return _normalised(_sampled(kernel.state, kernel.size, 1.0, offset.round()), kernel.state)
