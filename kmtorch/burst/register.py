"""Bring a burst's frames onto each other by whole pixels; their kernels take up the rest."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.observe.repair import HotPixels, mended, scaled
from kmtorch.observe.statistics import StatisticsEstimator
from kmtorch.ops import fourier


def registered(
    frames: Tensor, statistics: StatisticsEstimator, hot_pixels: HotPixels | None, sigma: float
) -> tuple[Tensor, Tensor]:
    """Return the frames at their mean position, NaN where uncovered, and their shifts (B, T, 2).

    They are matched at a scale of `sigma` pixels: finer detail is a frame's kernel's, not the scene's.
    """
    rows, columns = frames.shape[-2:]
    shifts = torch.zeros(*frames.shape[:2], 2, dtype=torch.int64, device=frames.device)
    if frames.shape[1] == 1:
        return frames, shifts
    grey = frames.mean(2, keepdim=True)
    stats = statistics(grey)
    grey, known = scaled(grey, stats)
    # Hot pixels stay put, and would hold the frames with them.
    grey = mended(grey, known, hot_pixels(grey, stats.variance) if hot_pixels else None)[0][:, :, 0]
    radius = min(rows, columns) // 4
    shape = ops.canvas(grey, radius, radius)
    # Gradients inside the frame only: its border stays put while the scene moves.
    slopes = fourier.forward(ops.pad(ops.gradient(grey)[..., :-1, :-1], shape))
    down, across = fourier.frequencies(shape, grey)
    lowpass = (-(sigma**2) * (down.square() + across.square())).clamp_min(-30).exp()
    reference = slopes[:, :, :1]
    for _ in range(2):  # against the first frame, then against the aligned mean
        match = fourier.correlation((reference.conj() * slopes).sum(0) * lowpass, shape, radius)
        peak = match.flatten(2).argmax(2)
        shifts = torch.stack([peak // (2 * radius + 1), peak % (2 * radius + 1)], 2) - radius
        angle = shifts[..., 0, None, None] * down + shifts[..., 1, None, None] * across
        reference = (slopes * torch.complex(angle.cos(), angle.sin())).mean(2, keepdim=True)
    shifts = shifts - shifts.float().mean(1, keepdim=True).round().long()

    outside, before = torch.zeros((), dtype=torch.bool, device=frames.device), frames.nanmean(1)
    for dim, shift in zip((-2, -1), shifts.unbind(2), strict=True):
        length = frames.shape[dim]
        index = torch.arange(length, device=frames.device) + shift[..., None]
        index = index[:, :, None, :, None] if dim == -2 else index[:, :, None, None, :]
        frames = frames.gather(dim, index.clamp(0, length - 1).expand_as(frames))
        outside = outside | (index < 0) | (index >= length)
    # A corner that no frame covers keeps their nearest pixels.
    frames.masked_fill_(outside & ~outside.all(1, keepdim=True), torch.nan)
    frames[:, 0] = frames[:, 0].where(frames.isfinite().any(1), before)
    return frames, shifts
