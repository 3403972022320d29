"""Mixtures for blurs that are known: from a measured kernel, or from a pair of images."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.config import checks
from kmtorch.config.configure import configure
from kmtorch.estimate.pair import fit_pair
from kmtorch.io import arrays
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.given import unit_kernels
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.ops import functional, runtime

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
    """Fit a mixture of Gaussians to a measured point-spread function, by least squares.

    Args:
        psf: A kernel (h, w), or several (B, h, w), with any positive sum. Its position about (h //
            2, w // 2) is kept.
        components: The number of Gaussians.
        family: Their parameters, as in `render`.

    Returns:
        The mixture, with a leading dimension B if the kernels have one.

    Raises:
        ValueError: If a kernel has the wrong shape, or its sum is not positive and finite.

    Examples:
        >>> psf = kmtorch.simulate.defocus_kernels(1, 3)[0]
        >>> bool((kmtorch.fit_mixture(psf).render() - psf).norm() < 0.05 * psf.norm())
        True
    """
    model, kernels = _model(components, family), unit_kernels(psf, "psf")
    with runtime.solving(kernels.device):
        return _mixture(model, model.resembling(kernels.clone()), psf.ndim > 2)


def estimate_kernel(
    blurred: Any, sharp: Any, *, kernel_size: int = 31, components: int = 28, family: Any = "full"
) -> Mixture:
    """Measure the blur between a sharp image and a blurred one of the same scene.

    The two may differ in exposure and pedestal. A shift between them becomes part of the kernel, so
    it has to fit the kernel's grid.

    Args:
        blurred: An image or a batch, as in `deblur`.
        sharp: The same scene without the blur, in the same shape.
        kernel_size: The side of the kernel's grid, which is odd.
        components: The number of Gaussians.
        family: Their parameters, as in `render`.

    Returns:
        The mixture that best turns `sharp` into `blurred`, with one for each image of a batch.

    Raises:
        ValueError: If the shapes differ, or the images are smaller than the kernel.

    Examples:
        >>> sharp = kmtorch.simulate.dead_leaves(64)
        >>> blurred = kmtorch.blur(sharp, kmtorch.simulate.defocus_kernels(1, 2)[0])
        >>> kmtorch.estimate_kernel(blurred, sharp, kernel_size=9, components=2).render().shape
        torch.Size([9, 9])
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
