"""How noisy an image is at its finest scale: variance = read + photon × intensity."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.observe.strips import in_strips, pooled

BLOCK = 8  # px, the window of a variance


def white_noise(frames: Tensor, low: Tensor, scale: Tensor, least: int) -> tuple[Tensor, Tensor]:
    """Return the read and photon terms of `(frames - low) / scale`, if `least` blocks show them."""
    side = min(BLOCK + 2, *frames.shape[-2:])

    def measure(band: Tensor) -> Tensor:
        values = (band.nan_to_num(0, 0, 0) - low) / scale  # a NaN would spoil every gradient
        # Second differences both ways pass little of a blurred scene; their noise gain is 6.
        detail = (values.diff(2, -1).diff(2, -2) / 6).square()
        gaps = (band.detach() * 0).diff(2, -1).diff(2, -2)
        parts = values[..., 1:-1, 1:-1], detail, (detail.detach() - 1e-12).gt_(0).add_(gaps)
        return torch.stack([ops.block_mean(part, side - 2) for part in parts], -1).flatten(-2)

    blocks = pooled(in_strips(frames, side, measure))
    mean, variance, busy = (blocks[..., n::3] for n in range(3))
    least = min(least, mean.shape[-1])
    # Blocks without any variance are clipped or padded. In those with a photon or two on a black
    # sky it scatters so widely that a robust line would follow the lowest.
    usable, dense = ((busy > share) & variance.isfinite() for share in (0, 0.9))
    usable = dense.where(dense.sum(-1, keepdim=True) >= least, usable)
    return _fit(mean, variance, usable & (usable.sum(-1, keepdim=True) >= least))


def _fit(mean: Tensor, variance: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a robust line through the blocks' means and variances. Textured ones lie far above it."""
    mean, variance = mean.where(usable, 0).clamp_min(0), variance.where(usable, 0)
    known = usable.to(mean.dtype)
    logs = ((variance + 1e-12).log() * known).sum(-1, keepdim=True)
    expected = (logs / known.sum(-1, keepdim=True).clamp_min(1)).exp() * 1e6
    variance = variance * 1e6  # keeps its fourth power within float32
    weight = known / (expected + variance).square()
    for _ in range(6):
        weight = weight / (weight.sum(-1, keepdim=True) + 1e-30)
        m, v, mm, mv = (
            (weight * term).sum(-1, keepdim=True)
            for term in (mean, variance, mean * mean, mean * variance)
        )
        slope = ((mv - m * v) / (mm - m * m + 1e-6)).clamp_min(0).minimum(0.99 * v / (m + 1e-6))
        base = v - slope * m
        expected = base + slope * mean + 1e-4
        excess = (variance / (2.5 * expected)).clamp_max(1e4).square()
        weight = known / (expected.square() * (1 + excess.square()))
    return base * 1e-6, slope * 1e-6
