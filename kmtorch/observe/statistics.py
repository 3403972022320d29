"""What an image says of itself: its intensity range, background, noise and saturation.

Frames are (B, T, C, H, W) and may hold NaN. Every statistic keeps those five dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Count, Share, Weight
from kmtorch.io.arrays import linear_to_srgb
from kmtorch.observe.noise_model import NoiseModel, Spectrum
from kmtorch.observe.strips import in_strips, pooled
from kmtorch.ops.graphs import replayable

FLANK = (0.8, 0.98), (0.41, 0.59)  # of the range: an edge's top, and its middle


class Statistics(NamedTuple):
    """`(frames - offset) / scale` spans about 0 to 1, and the other entries are on that scale."""

    offset: Tensor  # per channel
    scale: Tensor
    flat: Tensor  # nothing to restore
    sky: Tensor  # 1 or 0
    night: Tensor  # true for a night scene: dark, with clipped lights
    floor: Tensor  # the sharp image does not go below this
    ceiling: Tensor  # per channel: values above this are clipped
    read: Tensor  # the noise variance is read + photon × intensity
    photon: Tensor
    variance: Tensor  # where the scene is bright
    spectrum: Spectrum
    decoded: bool = False  # display values became light, whose zero is known
    complete: bool = False  # no pixel can be missing, so none is looked for


def _trimmed_means(frames: Tensor) -> Tensor:
    """Return means of 3×3 blocks without their extremes, which a hot pixel cannot move."""
    rows, columns = frames.shape[-2] // 3 * 3, frames.shape[-1] // 3 * 3
    a, b, c = (frames[..., i:rows:3, :columns] for i in range(3))
    middle = torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))
    return middle.unflatten(-1, (-1, 3)).mean(-1)


def _changing(low: Tensor, high: Tensor, frames: Tensor) -> Tensor:
    """Return the pixels between `low` and `high` that differ from the next in their row."""
    return (frames > low) & (frames < high) & (frames != frames.roll(1, -1))


@dataclass(frozen=True)
class StatisticsEstimator:
    noise: NoiseModel = NoiseModel()
    sky_level: Weight = 0.04  # of the range: a block this close to the darkest is background
    sky_share: Share = 0.35  # of the blocks: with more background the scene is an object on a sky
    night_share: Share = 0.0002  # of the pixels at least are clipped in a night scene
    darkness: Share = 0.26  # and its mean is below this
    plateau: Count = 5  # pixels at exactly the maximum: fewer may be chance, and not clipping
    plateau_depth: Weight = 0.02  # of the range: compression scatters clipped values about this far
    approach: Weight = 0.6  # pixels on that top for each in the middle, if the level is the scene's

    @replayable
    def __call__(
        self,
        frames: Tensor,
        noise: float | Tensor | None = None,
        decoded: bool = False,
        filled: Tensor | None = None,
    ) -> Statistics:
        """Measure `frames`. `noise` is a known standard deviation, in their units.

        Images that were `decoded` from display values are dark only if they looked so before.
        Pixels that were `filled` in have no noise, so it is measured on the others.
        """
        levels = in_strips(frames, 3, _trimmed_means)
        known = levels.isfinite()
        low = levels.where(known, torch.inf).amin(-1, keepdim=True).nan_to_num(0, 0, 0)
        levels = (levels - low).where(known, 0)
        spread = pooled(levels).amax(-1, keepdim=True)
        peak = in_strips(frames, 1, lambda band: band.nan_to_num(*[-torch.inf] * 3).amax(-1, True))
        peak = peak.amax(-1, keepdim=True).detach()
        # Trimming leaves nothing of a noiseless point or line.
        highest = pooled(peak - low).amax(-1, keepdim=True)
        spread = spread.where(spread > 1e-6 * highest, highest.clamp_min(0))
        flat = spread <= 4 * torch.finfo(frames.dtype).eps * pooled(low.abs()).amax(
            -1, keepdim=True
        )
        scale = spread.where(~flat, 1)
        # A sky is dark in every channel. One faint band, or a strong colour, makes none.
        brightest, seen = levels.amax(2, keepdim=True) / scale, known.any(2, keepdim=True)
        levels, known = pooled(levels / scale), pooled(known)

        read, photon, spectrum = self.noise(frames, low, scale, filled)
        if noise is not None:
            read, photon = (noise / scale).square(), torch.zeros_like(scale)
        brightness = levels.square().sum(-1, keepdim=True) / (levels.sum(-1, keepdim=True) + 1e-12)

        # The darkest block is a noise dip below the background.
        background = 1.5 * (read + 1e-12).sqrt()
        shown, noisy = levels, 2 * background
        if decoded:
            shown, brightest, noisy = map(linear_to_srgb, (shown, brightest, noisy))
        middle = shown.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp_min(1)
        dark = ((brightest < self.sky_level + noisy) & seen).sum(-1, keepdim=True)
        sky = (dark > self.sky_share * seen.sum(-1, keepdim=True)).to(frames.dtype)
        ceiling, clipped = self._ceiling(frames, peak, low, scale)
        unlit = (middle - clipped) / (1 - clipped)  # the mean without the lights
        night = (clipped > self.night_share) & (unlit < self.darkness)
        # Blur lifts a photograph's darkest values by an unknown amount, so only the dark is a floor.
        floor = sky.maximum(night.to(sky.dtype)) - 1
        variance = read + photon * brightness
        return Statistics(
            low, scale, flat, sky, night, floor, ceiling, read, photon, variance, spectrum, decoded
        )

    def _ceiling(
        self, frames: Tensor, peak: Tensor, low: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the level above which each channel is clipped, and the largest share that is.

        Clipping piles pixels up at the maximum, where a smooth peak has more of them just below it.
        A scene without noise piles them up on its own brightest level too. But a blurred edge nears
        that level slowly, where a lamp's flank is steepest at the top.
        """

        def count(test: Callable[[Tensor], Tensor]) -> Tensor:
            return in_strips(frames, 1, lambda band: test(band).sum(-1, True)).sum(-1, keepdim=True)

        level = peak - self.plateau_depth * scale.detach()
        on_top, near = count(lambda band: band == peak), count(lambda band: band > level)
        ceiling = (level - low) / scale
        # A channel that is flat throughout has no highlight.
        piled = (on_top >= self.plateau) & (3 * on_top > near) & (ceiling > 0.5)
        top, middle, moving = (
            count(partial(_changing, low + start * (peak - low), low + end * (peak - low)))
            for start, end in (*FLANK, (-1, 2))
        )
        drawn = (2 * moving < frames[0, :, 0].numel() - on_top) & (top >= self.approach * middle)
        piled = piled & ~drawn
        share = (near * piled).amax(2, keepdim=True) / frames[0, :, 0].numel()
        return ceiling.where(piled, torch.inf), share
