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
from kmtorch.observe.observation import Cause, Observation
from kmtorch.observe.overlays import Bars, Lettering
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.repair import HotPixels, mended, scaled, without_hot
from kmtorch.observe.scene import Region, RegionOfInterest, Scene
from kmtorch.observe.statistics import Statistics, StatisticsEstimator

TILE, MARGIN = 1024, 96  # px: large images are searched in tiles, to bound memory


class Prepared(NamedTuple):
    """All that was observed of a batch."""

    observation: Observation  # of the whole frames
    roi: RegionOfInterest  # where the kernel is estimated
    overlaid: Tensor | None  # (B, C, H, W): the images as they came, if any has an overlay
    shifts: Tensor  # (B, T, 2), whole pixels by which the frames were moved
    warped: bool  # they were resampled too

    def with_overlay(self, images: Tensor) -> Tensor:
        """Return restored `images` (B, C, H, W) with their overlays put back."""
        overlay = self.observation.marked(Cause.OVERLAY)
        if overlay is None or self.overlaid is None:
            return images
        # A burst's shifts can carry the gap beyond the overlay itself.
        return self.overlaid.where(overlay[:, 0] | images.isnan(), images)


@dataclass(frozen=True)
class Preparation:
    """The parts that measure a batch, and that find the pixels for its mask."""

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
        self, frames: Tensor, noise: Tensor | None, size: int, colour: bool, decoded: bool = False
    ) -> Prepared:
        """Measure frames (B, T, C, H, W), for kernels up to `size` that are fitted in `colour` or grey.

        `noise` (B,) is a known standard deviation, in the frames' units. Frames that were `decoded`
        have been turned from display values into light.
        """
        overlay, overlaid = self._overlay(frames, size, decoded)
        frames = frames if overlay is None else frames.masked_fill(overlay, torch.nan)
        frames, shifts = registered(frames, self.statistics, self.hot_pixels, self.culling.coarse)
        observation = self._measured(frames, noise, decoded)
        unwarped = self.unwarp(observation, shifts) if self.unwarp else None
        observation = (unwarped or observation).with_cause(Cause.OVERLAY, overlay)
        roi = self.region.roi(
            observation,
            size,
            self.statistics,
            self.point_lights,
            colour=colour,
            measure=noise is None,
        )
        return Prepared(observation, roi, overlaid, shifts, unwarped is not None)

    def in_colour(self, observation: Observation, size: int) -> Scene:
        """Return the scene with all of its channels."""
        parts = self.statistics, self.point_lights
        return self.region.scene(
            self.region.roi(observation, size, *parts, colour=True, measure=False), size
        )

    def _overlay(
        self, frames: Tensor, size: int, decoded: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the overlays' pixels (B, 1, 1, H, W) and the images that hold them, or None."""
        if not (self.bars or self.lettering):
            return None, None
        # A burst's is its first frame's. What only that frame lacks is no bar.
        first = reduce(lambda seen, frame: seen.where(seen.isfinite(), frame), frames.unbind(1))
        grey = ops.channel_mean(first.detach())
        if decoded:  # an overlay was drawn on the display values
            grey = linear_to_srgb(grey)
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
        return (mask[:, None], first) if mask.any() else (None, None)

    def _measured(self, frames: Tensor, noise: Tensor | None, decoded: bool) -> Observation:
        def statistics(frames: Tensor) -> Statistics:
            given = None if noise is None else noise.view(-1, 1, 1, 1, 1)
            return self.statistics(frames, given, decoded)._replace(complete=self._complete)

        found = self._masked(frames, statistics(frames))
        if (hot := found.marked(Cause.DEFECT)) is None:
            return found
        # Hot pixels pass for fine detail of a sharp scene, and for the clipped lights of a night.
        clean = torch.empty_like(frames)
        for read, keep, to in ops.spans(frames.shape[-2], TILE, 1):
            band = without_hot(frames[..., read, :], hot[..., read, :])
            clean[..., to, :] = band[..., keep, :]
        return self._masked(frames, statistics(clean))

    def _masked(self, frames: Tensor, stats: Statistics) -> Observation:
        """Return the observation, with its defects and its highlights in the mask."""
        hot = torch.zeros_like(frames, dtype=torch.bool) if self.hot_pixels else None
        covered = torch.zeros_like(frames, dtype=torch.bool) if self.highlights else None
        if hot is None and covered is None:
            return Observation(frames, stats)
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
        masked = Observation(frames, stats).with_cause(Cause.DEFECT, hot if spikes else None)
        return masked.with_cause(Cause.HIGHLIGHT, covered if lamps or night else None)
