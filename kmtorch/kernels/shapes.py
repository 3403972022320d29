"""Where a kernel's light lies, and how alike two kernels are."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.ops import fourier

RIM = 2  # px, at the border of a grid


def with_impulse(kernels: Tensor) -> Tensor:
    """Append the kernel of one pixel to kernels (R, n, h, w)."""
    rows, columns = kernels.shape[-2:]
    sides = columns // 2, (columns - 1) // 2, rows // 2, (rows - 1) // 2
    return torch.cat([kernels, functional.pad(torch.ones_like(kernels[:, :1, :1, :1]), sides)], 1)


def rim_light(kernels: Tensor) -> Tensor:
    """Return the share of each kernel (..., h, h) on its outer two rings, or one if it is small."""
    ring = RIM if kernels.shape[-1] > 11 else 1
    return 1 - ops.total(kernels[..., ring:-ring, ring:-ring])[..., 0, 0]


def gyration(kernels: Tensor) -> Tensor:
    """Return the rms distance of each kernel's (..., h, w) light from its centre, in pixels."""
    down, across = (torch.arange(n, device=kernels.device) - n // 2 for n in kernels.shape[-2:])
    return (kernels * (down[:, None] ** 2 + across**2)).sum((-2, -1)).clamp_min(0).sqrt()


def likeness(kernels: Tensor, other: Tensor) -> Tensor:
    """Return the best correlation over shifts of (R, n, h, h) with (R, 1, h, h)."""
    shape = ops.canvas(kernels, *kernels.shape[-2:])
    weight = (fourier.laplacian(shape, kernels) + 0.05).rsqrt().sqrt()
    a, b = (fourier.otf(part, shape) * weight for part in (kernels, other))
    norms = fourier.parseval(fourier.power(a), shape) * fourier.parseval(fourier.power(b), shape)
    match = fourier.inverse(b.conj() * a, shape) * norms.rsqrt()
    return match.amax((-2, -1))


def centred(kernels: Tensor) -> Tensor:
    """Move kernels (..., h, h) by whole pixels onto their centroids, and scale them to unit sum."""
    size = kernels.shape[-1]
    axis = torch.arange(size, device=kernels.device)
    for _ in range(2):
        profile = kernels.sum(-2, keepdim=True)
        middle = (profile * axis).sum(-1, keepdim=True) / (profile.sum(-1, keepdim=True) + 1e-30)
        source = axis + middle.nan_to_num().round().long() - size // 2
        moved = kernels.gather(-1, source.clamp(0, size - 1).expand_as(kernels))
        kernels = (moved * ((source >= 0) & (source < size))).mT
    kernels = kernels.nan_to_num() + 1e-12
    return kernels / ops.total(kernels)
