"""The kernel between a blurred image and its known sharp one."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Energy, Kernel
from kmtorch.observe.repair import fill
from kmtorch.ops import fourier

IMPUTATIONS, STEPS = 12, 20
RIDGE = 1e-4  # only settles frequencies that the sharp image lacks
NOISE_CUT = 0.03  # of the peak: fainter pixels do not attract components


def _slopes(images: Tensor, shape: ops.Shape) -> Tensor:
    """Return gradients of unit energy, with gaps filled, and zeros outside the image."""
    finite = images.isfinite()
    images = fill(images.where(finite, 0), finite.to(images.dtype))
    field = ops.gradient(images / images.abs().amax((1, 2, 3), keepdim=True))[..., :-1, :-1]
    return ops.pad(field / ops.total(ops.energy(field)).sqrt(), shape)


def fit_pair(blurred: Tensor, sharp: Tensor, model: MixtureKernel, size: int) -> Kernel:
    """Minimise ‖∇S*K - ∇B‖² over the pixels of B (B, C, H, W) that see only known ones of S.

    The correlation form has no mask, so the other pixels are imputed from the last solution.
    """
    shape, hartley, rim = ops.canvas(blurred, size, size), Hartley(size, blurred), size // 2 + 1
    lost = ops.window_maximum((~sharp.isfinite()).to(sharp.dtype), size + 2)
    lost = lost.maximum(ops.window_maximum((~blurred.isfinite()).to(sharp.dtype), 3))
    seen = ops.pad(functional.pad(1 - lost[..., rim:-rim, rim:-rim], (rim, 0, rim, 0)), shape)
    source, target = fourier.forward(_slopes(sharp, shape)), _slopes(blurred, shape)
    density = fourier.power(source).sum(0).mean(1, keepdim=True)
    if not (
        (ops.total(seen).amin(1) >= size).all()
        and density.isfinite().all()
        and target.isfinite().all()
    ):
        raise ValueError(
            "the images are constant, or have too few pixels further than half a kernel from "
            "the border and from gaps; use a smaller kernel_size or a larger pair"
        )

    free = blurred.new_zeros(len(blurred), 1, size, size)
    for _ in range(IMPUTATIONS):
        predicted = fourier.inverse(source * fourier.otf(free, shape), shape)
        filled = fourier.forward(torch.lerp(predicted, target, seen))
        cross = (source.conj() * filled).sum(0).mean(1, keepdim=True)
        data = Misfit.of(hartley, density, cross, shape, None).with_ridge(RIDGE)
        free = data.solve(free.flatten(1), STEPS).view_as(free)
    sketch = (free - NOISE_CUT * free.amax((2, 3), keepdim=True)).clamp_min(0)[:, 0]
    return model.resembling(
        sketch / ops.total(sketch), Energy(data.divided(ops.total(free).flatten(1)))
    )
