"""Where a kernel's light lies."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops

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
