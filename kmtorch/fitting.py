"""Mixtures for blurs that are known: from a measured kernel, or from a pair of images."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch import arrays, checks, runtime
from kmtorch.estimate.pair import fit_pair
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.given import unit_kernels
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.operators import functional
from kmtorch.solver.configure import configure

# A known blur has no scene that needles could imitate, and no error of estimation to merge within.
_EXACTING = {"kernel.family.elongation": None, "kernel.family.merging": 0.02}


def _model(components: int, family: Any) -> MixtureKernel:
    given = {"components": components, "family": family} | _EXACTING
    model = configure("mixture", given).method.kernel
    assert isinstance(model, MixtureKernel)
    return model


def _mixture(model: MixtureKernel, kernel: Kernel, batched: bool) -> Mixture:
    state = model.family.simplified(kernel.state, monomials(kernel.size, kernel.state))
    return model.mixture(replace(kernel, state=state))[slice(None) if batched else 0, 0]


def fit_mixture(psf: Any, *, components: int = 28, family: Any = "full") -> Mixture:
    """The mixture nearest in least squares to a kernel (h, w), or to each of (B, h, w).

    The kernel may have any positive sum. Its position about (h // 2, w // 2) is kept.

    >>> from kmtorch import simulate
    >>> psf = simulate.defocus_kernels(1, 3)[0]
    >>> bool((fit_mixture(psf).render() - psf).norm() < 0.05 * psf.norm())
    True
    """
    model, kernels = _model(components, family), unit_kernels(psf, "psf")
    with runtime.solving(kernels.device):
        return _mixture(model, model.resembling(kernels.clone()), psf.ndim > 2)


def estimate_kernel(
    blurred: Any, sharp: Any, *, kernel_size: int = 31, components: int = 28, family: Any = "full"
) -> Mixture:
    """The mixture that best turns `sharp` into `blurred`; one for each image of a batch.

    The images are as in `deblur`, and of one shape. They may differ in exposure and pedestal.
    A shift between them becomes part of the kernel, so it has to fit the grid.
    """
    model, size = _model(components, family), checks.odd("kernel_size", kernel_size, 3)
    images: list[Tensor] = [
        arrays.as_batch(blurred, "blurred")[0],
        arrays.as_batch(sharp, "sharp")[0],
    ]
    if images[0].shape != images[1].shape:
        raise ValueError(
            f"blurred and sharp must have one shape, got {tuple(images[0].shape)} and "
            f"{tuple(images[1].shape)} as (B, C, H, W)"
        )
    functional.check_fits(images[0], size, size)
    with runtime.solving(images[0].device):
        pair = runtime.widened(torch.stack([images[0], images[1].to(images[0].device)]).detach())
        kernel = fit_pair(pair[0], pair[1], model, size)
        return _mixture(model, kernel, getattr(blurred, "ndim", 2) == 4)
