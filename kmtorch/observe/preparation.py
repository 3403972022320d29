"""Everything that is measured of a batch before any kernel, once."""

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.burst.culling import Culling
from kmtorch.burst.register import registered
from kmtorch.burst.stacking import Stacking
from kmtorch.burst.warp import Unwarping
from kmtorch.io.arrays import linear_to_srgb
from kmtorch.observe.highlights import Highlights
from kmtorch.observe.observation import Observation
from kmtorch.observe.overlays import Bars, Lettering, Overlay
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.repair import HotPixels, mended, scaled, without_hot
from kmtorch.observe.scene import Region, RegionOfInterest, Scene
from kmtorch.observe.statistics import Statistics, StatisticsEstimator

TILE, MARGIN = 1024, 96  # px: large images are searched in tiles, to bound memory


class Prepared(NamedTuple):
    observation: Observation  # of the whole frames, which are NaN under the overlay
    roi: RegionOfInterest  # where the kernel is estimated
    overlay: Overlay | None
    shifts: Tensor  # (B, T, 2), whole pixels by which the frames were moved
    warped: bool  # they were resampled too


@dataclass(frozen=True)
class Preparation:
    bars: Bars | None = Bars()
    lettering: Lettering | None = Lettering()
    point_lights: PointLights | None = PointLights()
    culling: Culling = Culling()
    stacking: Stacking = Stacking()
    unwarp: Unwarping | None = Unwarping()
    statistics: StatisticsEstimator = StatisticsEstimator()
    hot_pixels: HotPixels | None = HotPixels()
    highlights: Highlights | None = Highlights()
    region: Region = Region()
    _complete: bool = False  # the caller has filled every gap

    def observe(
        self,
        frames: Tensor,
        noise: Tensor | None,
        size: int,
        colour: bool,
        decoded: Tensor | None = None,
    ) -> Prepared:
        """Frames (B, T, C, H, W), for kernels up to `size`, which are fitted in `colour` or in grey.

        `noise` (B,) is a known standard deviation, in the frames' units. `decoded` (B,) marks those
        that were turned from display values into light.
        """
        overlay = self._overlay(frames, size, decoded)
        frames = frames.masked_fill(overlay.mask[:, None], torch.nan) if overlay else frames
        frames, shifts = registered(frames, self.statistics, self.hot_pixels, self.culling.coarse)
        observation = self._measured(frames, noise, decoded)
        unwarped = self.unwarp(observation, shifts) if self.unwarp else None
        observation = unwarped or observation
        roi = self.region.roi(
            observation,
            size,
            self.statistics,
            self.point_lights,
            colour=colour,
            measure=noise is None,
        )
        return Prepared(observation, roi, overlay, shifts, unwarped is not None)

    def in_colour(self, observation: Observation, size: int) -> Scene:
        """The scene with all of its channels."""
        parts = self.statistics, self.point_lights
        return self.region.scene(
            self.region.roi(observation, size, *parts, colour=True, measure=False), size
        )

    def _overlay(self, frames: Tensor, size: int, decoded: Tensor | None) -> Overlay | None:
        if not (self.bars or self.lettering):
            return None
        # A burst's is its first frame's. What only that frame lacks is no bar.
        first = reduce(lambda seen, frame: seen.where(seen.isfinite(), frame), frames.unbind(1))
        grey = ops.channel_mean(first.detach())
        if decoded is not None:  # an overlay was drawn on the display values
            grey = linear_to_srgb(grey).where(decoded.view(-1, 1, 1, 1), grey)
        mask = self.bars(grey) if self.bars else torch.zeros_like(grey, dtype=torch.bool)
        if (
            self.lettering
            and (found := self.lettering(grey.masked_fill(mask, torch.nan))) is not None
        ):
            if self.point_lights:  # their trails are as sharp, but they are the blur itself
                lit = grey.nan_to_num(0, 0, 0)
                lit = lit - lit.amin((2, 3), keepdim=True)
                lit = lit / (lit.amax((2, 3), keepdim=True) + 1e-30)
                lit = lit * (ops.average(lit) < self.statistics.darkness)
                found = found & ~self.point_lights.trails(lit, size)
            mask = mask | found
        return Overlay(mask, first) if mask.any() else None

    def _measured(
        self, frames: Tensor, noise: Tensor | None, decoded: Tensor | None
    ) -> Observation:
        def statistics(frames: Tensor) -> Statistics:
            given = None if noise is None else noise.view(-1, 1, 1, 1, 1)
            return self.statistics(frames, given, decoded)._replace(complete=self._complete)

        found = self._masked(frames, statistics(frames))
        if found.hot is None:
            return found
        # Hot pixels pass for fine detail of a sharp scene, and for the clipped lights of a night.
        clean = torch.empty_like(frames)
        for read, keep, to in ops.spans(frames.shape[-2], TILE, 1):
            band = without_hot(frames[..., read, :], found.hot[..., read, :])
            clean[..., to, :] = band[..., keep, :]
        return self._masked(frames, statistics(clean))

    def _masked(self, frames: Tensor, stats: Statistics) -> Observation:
        """With its hot pixels and its highlights marked."""
        hot = torch.zeros_like(frames, dtype=torch.bool) if self.hot_pixels else None
        covered = torch.zeros_like(frames, dtype=torch.bool) if self.highlights else None
        if hot is None and covered is None:
            return Observation(frames, stats, None, None)
        tiles = (ops.spans(length, TILE, MARGIN) for length in frames.shape[-2:])
        for (read_y, keep_y, to_y), (read_x, keep_x, to_x) in itertools.product(*tiles):
            values, known = scaled(frames[..., read_y, read_x], stats)
            if self.hot_pixels and hot is not None:
                found = self.hot_pixels(values, stats.variance)
                hot[..., to_y, to_x] = found[..., keep_y, keep_x]
                values, _ = mended(values, known, found)
            if self.highlights and covered is not None:
                found = self.highlights(values, stats.ceiling)
                covered[..., to_y, to_x] = found[..., keep_y, keep_x]
        nothing = frames.new_zeros((), dtype=torch.bool)
        seen = (nothing if mask is None else mask.any() for mask in (hot, covered, stats.night))
        spikes, lamps, night = torch.stack(list(seen)).tolist()
        # A night keeps its mask even if that is empty, since the region adds larger lights to it.
        return Observation(
            frames, stats, hot if spikes else None, covered if lamps or night else None
        )
