"""Statistics of frames (B, T, C, H, W) that never hold a copy of a large image."""

from collections.abc import Callable

import torch
from torch import Tensor

STRIP_PIXELS = 2**21


def in_strips(frames: Tensor, side: int, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """Return per-block measures of every frame, (B, 1, C, 1, blocks)."""
    rows = side * max(1, STRIP_PIXELS // (side * frames.shape[-1] * frames.shape[1]))
    strips = [measure(strip) for strip in frames.split(rows, -2) if strip.shape[-2] >= side]
    return torch.cat(strips, -2).transpose(1, 2).flatten(2)[:, None, :, None]


def pooled(values: Tensor) -> Tensor:
    return values.flatten(1)[:, None, None, None]
