"""Resizing, as `interpolate` does it with antialiasing.

On CUDA that needs more shared memory than a large ratio leaves, and has no deterministic backward
pass; MPS lacks it. A matrix product along each axis does the same everywhere.
"""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.ops.padding import Shape
from kmtorch.ops.precision import matmul

LOBES = 3


def _weights(old: int, new: int, mode: str, like: Tensor) -> Tensor:
    """Return the matrix (old, new) that resizes one axis."""
    source, target = (torch.arange(n, device=like.device) * 2 + 1 for n in (old, new))
    gap = (source[:, None] * new - target * old).abs().to(like.dtype) / (2 * max(old, new))
    weights = (1 - gap).clamp_min(0)
    if mode == "bicubic":  # Keys's, with a = -1/2
        outer = -0.5 * (gap - 1) * (2 - gap).clamp_min(0).square()
        weights = (weights * (1 + gap - 1.5 * gap * gap)).where(gap < 1, outer)
    return weights / weights.sum(0)


def lanczos(gaps: Tensor) -> Tensor:
    """Return Lanczos's weights for samples at these distances."""
    return gaps.sinc() * (gaps / LOBES).sinc() * (gaps.abs() < LOBES)


def resize(images: Tensor, shape: Shape, mode: str = "bicubic") -> Tensor:
    rows, columns = images.shape[-2:]
    if (rows, columns) == shape:
        return images
    if mode == "bilinear" and shape[0] >= rows and shape[1] >= columns and not images.requires_grad:
        planes = functional.interpolate(images.reshape(-1, 1, rows, columns), shape, mode=mode)
        return planes.reshape(*images.shape[:-2], *shape)
    across = _weights(columns, shape[1], mode, images)
    down = across if (rows, shape[0]) == across.shape else _weights(rows, shape[0], mode, images)
    return matmul(matmul(down.T, images), across)
