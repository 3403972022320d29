"""What an image says of itself: its intensity range, background, noise and saturation.

Frames are (B, T, C, H, W) and may hold NaN. Every statistic keeps those five dimensions.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import fourier

NOISE_BLOCK = 8
COARSE_SHARE, MOST_EXCESS = 0.5, 30.0  # the coarser estimate also holds some of the scene
LEAST_BLOCKS = 8  # fewer are a lone source in a noiseless image
BAND_PIXELS = 2**21  # large images are surveyed in bands, to bound memory
SKY_LEVEL = 0.04  # of the range: a block this close to the darkest is background
SKY_SHARE = 0.35  # of the blocks: with more background the scene is an object on a sky
PLATEAU = 5  # pixels at exactly the maximum: fewer may be chance, and not clipping
PLATEAU_DEPTH = 0.02  # of the range: compression scatters clipped values about this far


class Survey(NamedTuple):
    """`(frames - offset) / scale` spans about 0 to 1, and the other entries are on that scale."""

    offset: Tensor  # per channel
    scale: Tensor
    flat: Tensor  # nothing to restore
    sky: Tensor  # 1 or 0
    floor: Tensor  # the sharp image does not go below this
    ceiling: Tensor  # per channel: values above this are clipped
    read: Tensor  # the noise variance is read + photon × intensity
    photon: Tensor
    variance: Tensor  # where the scene is bright


def _in_bands(frames: Tensor, side: int, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """Per-block measures of every frame, (B, 1, C, 1, blocks)."""
    rows = side * max(1, BAND_PIXELS // (side * frames.shape[-1] * frames.shape[1]))
    bands = [measure(band) for band in frames.split(rows, -2) if band.shape[-2] >= side]
    return torch.cat(bands, -2).transpose(1, 2).flatten(2)[:, None, :, None]


def _trimmed_means(frames: Tensor) -> Tensor:
    """Means of 3×3 blocks without their extremes, which a hot pixel cannot move."""
    rows, columns = frames.shape[-2] // 3 * 3, frames.shape[-1] // 3 * 3
    a, b, c = (frames[..., i:rows:3, :columns] for i in range(3))
    middle = torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))
    return middle.unflatten(-1, (-1, 3)).mean(-1)


def _pooled(values: Tensor) -> Tensor:
    return values.flatten(1)[:, None, None, None]


def _fit_noise(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """A robust line through blocks' (mean, variance). Textured blocks lie far above it."""
    # Blocks without any variance are clipped or padded, and say nothing about noise.
    usable = (variance > 1e-12) & variance.isfinite()
    mean, variance = mean.where(usable, 0).clamp_min(0), variance.where(usable, 0)
    usable = usable & (usable.sum(-1, keepdim=True) >= min(LEAST_BLOCKS, usable.shape[-1]))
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
        slope = ((mv - m * v) / (mm - m * m + 1e-6)).clamp_min(0).minimum(0.9 * v / (m + 1e-6))
        base = v - slope * m
        expected = base + slope * mean + 1e-4
        excess = (variance / (2.5 * expected)).clamp_max(1e4).square()
        weight = known / (expected.square() * (1 + excess.square()))
    return base * 1e-6, slope * 1e-6


def _noise(frames: Tensor, low: Tensor, scale: Tensor, binning: int) -> tuple[Tensor, Tensor]:
    """The read and photon terms, as white noise would give them, from pixels binned so."""
    side = min(NOISE_BLOCK + 2, *(length // binning for length in frames.shape[-2:]))

    def measure(band: Tensor) -> Tensor:
        values = (band - low) / scale
        values = fourier.block_mean(values, binning) if binning > 1 else values
        # Second differences both ways pass little of a blurred scene; their noise gain is 6.
        detail = (values.diff(2, -1).diff(2, -2) * (binning / 6)).square()
        blocks = [fourier.block_mean(part, side - 2) for part in (values[..., 1:-1, 1:-1], detail)]
        return torch.stack(blocks, -1).flatten(-2)

    pairs = _pooled(_in_bands(frames, side * binning, measure))
    return _fit_noise(pairs[..., ::2], pairs[..., 1::2])


def _ceiling(frames: Tensor, peak: Tensor, low: Tensor, scale: Tensor) -> Tensor:
    """Clipping piles pixels up at the maximum; a smooth peak has more of them just below it."""

    def count(test: Callable[[Tensor], Tensor]) -> Tensor:
        return _in_bands(frames, 1, lambda band: test(band).sum(-1, True)).sum(-1, keepdim=True)

    level = peak - PLATEAU_DEPTH * scale.detach()
    on_top, near = count(lambda band: band == peak), count(lambda band: band > level)
    ceiling = (level - low) / scale
    # A channel that is flat throughout has no highlight.
    return ceiling.where((on_top >= PLATEAU) & (3 * on_top > near) & (ceiling > 0.5), torch.inf)


def survey(frames: Tensor, noise: float | Tensor | None = None) -> Survey:
    """`noise` is a known standard deviation in the frames' units."""
    levels = _in_bands(frames, 3, _trimmed_means)
    known = levels.isfinite()
    low = levels.where(known, torch.inf).amin(-1, keepdim=True).nan_to_num(0, 0, 0)
    levels = (levels - low).where(known, 0)
    spread = _pooled(levels).amax(-1, keepdim=True)
    peak = _in_bands(frames, 1, lambda band: band.nan_to_num(*[-torch.inf] * 3).amax(-1, True))
    peak = peak.amax(-1, keepdim=True).detach()
    # Trimming leaves nothing of a noiseless point or line.
    highest = _pooled(peak - low).amax(-1, keepdim=True)
    spread = spread.where(spread > 1e-6 * highest, highest.clamp_min(0))
    flat = spread <= 4 * torch.finfo(frames.dtype).eps * _pooled(low.abs()).amax(-1, keepdim=True)
    scale = spread.where(~flat, 1)
    levels, known = _pooled(levels / scale), _pooled(known)

    if noise is None:
        read, photon = _noise(frames, low, scale, 1)
        if min(frames.shape[-2:]) >= 8 * NOISE_BLOCK:
            # Compression and demosaicing take noise out of the finest scale only.
            coarse_read, coarse_photon = _noise(frames, low, scale, 2)
            middle = levels.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp_min(1)
            fine, coarse = read + photon * middle, coarse_read + coarse_photon * middle
            excess = (COARSE_SHARE * coarse / (fine + 1e-12)).clamp(1, MOST_EXCESS)
            read, photon = read * excess, photon * excess
    else:
        read, photon = (noise / scale).square(), torch.zeros_like(scale)
    brightness = levels.square().sum(-1, keepdim=True) / (levels.sum(-1, keepdim=True) + 1e-12)

    # The darkest block is a noise dip below the background.
    background = 1.5 * (read + 1e-12).sqrt()
    dark = ((levels < SKY_LEVEL + 2 * background) & known).sum(-1, keepdim=True)
    sky = (dark > SKY_SHARE * known.sum(-1, keepdim=True)).to(frames.dtype)
    # Blur lifts a photograph's darkest values by an unknown amount, so only a sky is a floor.
    floor = sky - 1

    ceiling = _ceiling(frames, peak, low, scale)
    return Survey(low, scale, flat, sky, floor, ceiling, read, photon, read + photon * brightness)
