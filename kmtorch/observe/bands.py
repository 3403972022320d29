"""Statistics of frames (B, T, C, H, W) that never hold a copy of a large image."""

from collections.abc import Callable

import torch
from torch import Tensor

BAND_PIXELS = 2**21


def in_bands(frames: Tensor, side: int, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """Return per-block measures of every frame, (B, 1, C, 1, blocks)."""
    rows = side * max(1, BAND_PIXELS // (side * frames.shape[-1] * frames.shape[1]))
    bands = [measure(band) for band in frames.split(rows, -2) if band.shape[-2] >= side]
    return torch.cat(bands, -2).transpose(1, 2).flatten(2)[:, None, :, None]


def pooled(values: Tensor) -> Tensor:
    return values.flatten(1)[:, None, None, None]
