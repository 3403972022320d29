"""How noisy an image is: variance = read + photon × intensity."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Weight
from kmtorch.ops import fourier
from kmtorch.prepare.bands import in_bands, pooled
from kmtorch.prepare.blocks import Blocks

BLOCK, PATCH = 8, 32  # px: the windows of a variance, and of a spectrum
PATCHES = 16  # at most about this many are sampled along each side
LOWEST = 16  # frequencies that make up a floor


class Noise(NamedTuple):
    read: Tensor
    photon: Tensor
    processed: Tensor  # from 0 for white noise to 1 for that of a camera's or a codec's output


@dataclass(frozen=True)
class NoiseMeter:
    least_blocks: Count = 8  # fewer are a lone source in a noiseless image
    coarse_share: Weight = 0.5  # of the estimate on binned pixels, which holds some of the scene
    white_tilt: Positive = 1.45  # up to this `_tilt`, the noise counts as white
    excess_per_tilt: Weight = 10.0  # beyond it; fitted on JPEG files of quality 70 to 90
    blocks: Blocks | None = Blocks()

    def __call__(self, frames: Tensor, low: Tensor, scale: Tensor, middle: Tensor) -> Noise:
        """That of `(frames - low) / scale`, whose mean is `middle`."""
        read, photon = self._white(frames, low, scale, 1)
        if min(frames.shape[-2:]) < max(8 * BLOCK, PATCH):
            return Noise(read, photon, torch.zeros_like(read))
        # Compression and demosaicing take noise out of the finest scale only.
        coarse_read, coarse_photon = self._white(frames, low, scale, 2)
        fine, coarse = read + photon * middle, coarse_read + coarse_photon * middle
        excess = (self.coarse_share * coarse / (fine + 1e-12)).clamp_min(1)
        # Texture raises the coarser estimate too, but it leaves the floor of the spectrum level.
        tilt = (self._tilt(frames, low, scale) - self.white_tilt).clamp_min(0)
        excess = excess.minimum(1 + self.excess_per_tilt * tilt)
        read, photon, processed = read * excess, photon * excess, (excess - 1).clamp_max(1)
        if self.blocks:
            lacking = (self.blocks(frames, scale) - fine * excess).clamp_min(0)
            read, processed = read + lacking, processed.masked_fill(lacking > 0, 1)
        return Noise(read, photon, processed)

    def _tilt(self, frames: Tensor, low: Tensor, scale: Tensor) -> Tensor:
        """The lowest power at middle frequencies over the lowest at any, in the quieter patches."""
        strides = [max(PATCH, length // PATCHES) for length in frames.shape[-2:]]
        patches = frames[:, :1].unfold(3, PATCH, strides[0]).unfold(4, PATCH, strides[1])
        patches = ((patches - low[..., None, None]) / scale[..., None, None]).flatten(1, 4)
        patches = patches.where(patches.isfinite().all(-1, True).all(-2, True), 0)
        window = torch.hann_window(PATCH, device=frames.device, dtype=frames.dtype)
        power = fourier.power(
            fourier.forward((patches - ops.average(patches)) * (window[:, None] * window))
        )
        radius = torch.hypot(*fourier.frequencies((PATCH, PATCH), frames))
        energy = ops.total(power * (radius > 0.8))
        energy = energy.where(energy > 1e-8, torch.inf)  # clipped, padded or missing
        half = energy.isfinite().sum(1, keepdim=True) // 2
        quiet = energy.isfinite() & (energy <= energy.sort(1).values.gather(1, half))
        power = (power * quiet).sum(1) + 1e-12

        def floor(band: Tensor) -> Tensor:
            return power.where(band, torch.inf).flatten(1).topk(LOWEST, largest=False).values.sum(1)

        middle = floor((radius > 0.8) & (radius < 2.8))
        return (middle / floor(radius > 0.8)).view(-1, 1, 1, 1, 1)

    def _white(
        self, frames: Tensor, low: Tensor, scale: Tensor, binning: int
    ) -> tuple[Tensor, Tensor]:
        """The read and photon terms, as white noise would give them, from pixels binned so."""
        side = min(BLOCK + 2, *(length // binning for length in frames.shape[-2:]))

        def measure(band: Tensor) -> Tensor:
            values = (band - low) / scale
            values = ops.block_mean(values, binning) if binning > 1 else values
            # Second differences both ways pass little of a blurred scene; their noise gain is 6.
            detail = (values.diff(2, -1).diff(2, -2) * (binning / 6)).square()
            blocks = [ops.block_mean(part, side - 2) for part in (values[..., 1:-1, 1:-1], detail)]
            return torch.stack(blocks, -1).flatten(-2)

        pairs = pooled(in_bands(frames, side * binning, measure))
        return self._fit(pairs[..., ::2], pairs[..., 1::2])

    def _fit(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A robust line through blocks' (mean, variance). Textured blocks lie far above it."""
        # Blocks without any variance are clipped or padded, and say nothing about noise.
        usable = (variance > 1e-12) & variance.isfinite()
        mean, variance = mean.where(usable, 0).clamp_min(0), variance.where(usable, 0)
        usable = usable & (usable.sum(-1, keepdim=True) >= min(self.least_blocks, usable.shape[-1]))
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
