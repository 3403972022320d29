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
from kmtorch.observe.bands import Bands
from kmtorch.observe.combing import Combing
from kmtorch.observe.fill import Fill
from kmtorch.observe.highlights import Highlights
from kmtorch.observe.lettering import Lettering
from kmtorch.observe.observation import Cause, Observation
from kmtorch.observe.overlays import LEAST_SIDE, Bars
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.repair import HotPixels, mended, scaled, without_hot
from kmtorch.observe.scene import Region, RegionOfInterest, Scene
from kmtorch.observe.statistics import Statistics, StatisticsEstimator

TILE, MARGIN = 1024, 96  # px: large images are searched in tiles, to bound memory


class Aside(NamedTuple):
    """What is not the scene. Each is (B, C, H, W), or None if the batch has nothing of the kind."""

    given: Tensor | None = None  # the images as they came
    kept: Tensor | None = None  # the pixels that come back from those
    comb: Tensor | None = None


class Prepared(NamedTuple):
    """All that was observed of a batch."""

    observation: Observation  # of the whole frames
    roi: RegionOfInterest  # where the kernel is estimated
    aside: Aside
    shifts: Tensor  # (B, T, 2), whole pixels by which the frames were moved
    warped: bool  # they were resampled too
    apart: Tensor | None = None  # (B,): its bands are restored one by one

    def with_overlay(self, images: Tensor) -> Tensor:
        """Return restored `images` (B, C, H, W), with all that is not the scene put back."""
        given, kept, comb = self.aside
        images = images if comb is None else images + comb
        # A burst's shifts can carry the gap beyond the overlay itself.
        return (
            images if given is None or kept is None else given.where(kept | images.isnan(), images)
        )


@dataclass(frozen=True)
class Preparation:
    """The parts that measure a batch, and that find the pixels for its mask."""

    bands: Bands | None = Bands()
    fill: Fill | None = Fill()
    combing: Combing | None = Combing()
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
        decoded: bool = False,
        filled: Tensor | None = None,
    ) -> Prepared:
        """Measure frames (B, T, C, H, W), for kernels up to `size` that are fitted in `colour` or grey.

        `noise` (B,) is a known standard deviation, in the frames' units. Frames that were `decoded`
        have been turned from display values into light. The caller has `filled` the pixels of that mask.
        """
        frames, aside, causes = self._set_aside(frames, size, decoded)
        frames, shifts = registered(frames, self.statistics, self.hot_pixels, self.culling.coarse)
        observation = self._measured(frames, noise, decoded, filled).with_cause(
            Cause.MISSING, filled
        )
        unwarped = self.unwarp(observation, shifts) if self.unwarp else None
        observation, apart, weights = unwarped or observation, None, None
        for cause, pixels in causes.items():
            observation = observation.with_cause(cause, pixels[:, None])
        if self.bands and frames.shape[2] > 1:
            apart, weights = self.bands.mix(observation.frames[:, 0])
        parts = self.statistics, self.point_lights
        roi = self.region.roi(
            observation, size, *parts, weights, colour=colour, measure=noise is None
        )
        return Prepared(observation, roi, aside, shifts, unwarped is not None, apart)

    def in_colour(self, observation: Observation, size: int) -> Scene:
        """Return the scene with all of its channels."""
        parts = self.statistics, self.point_lights
        return self.region.scene(
            self.region.roi(observation, size, *parts, colour=True, measure=False), size
        )

    def each_band(self, prepared: Prepared, noise: Tensor | None, size: int) -> Prepared:
        """Measure every band of every image anew, as a grey image of its own."""
        frames, stats, *_ = prepared.observation
        noise = None if noise is None else noise.repeat_interleave(frames.shape[2])
        bands = self._measured(frames.movedim(2, 1).flatten(0, 1)[:, :, None], noise, stats.decoded)
        parts = self.statistics, self.point_lights
        roi = self.region.roi(bands, size, *parts, colour=False, measure=noise is None)
        return prepared._replace(observation=bands, roi=roi)

    def _set_aside(
        self, frames: Tensor, size: int, decoded: bool
    ) -> tuple[Tensor, Aside, dict[Cause, Tensor]]:
        """Return the frames without what is not the scene, that itself, and where it lies."""
        causes: dict[Cause, Tensor] = {}
        if not (self.bands or self.fill or self.bars or self.lettering or self.combing):
            return frames, Aside(), causes
        # A burst's overlay is its first frame's. What only that frame lacks is no bar.
        given = reduce(lambda seen, frame: seen.where(seen.isfinite(), frame), frames.unbind(1))
        scene = given
        if self.bands and given.shape[1] > 1 and (codes := self.bands.classes(given)).any():
            causes[Cause.CLASSES] = codes = codes[..., None, None]
            others = frames.masked_fill(codes[:, None], torch.nan).nanmean(2, keepdim=True)
            frames = others.where(codes[:, None], frames)  # stands in for them
            scene = others[:, 0].where(codes, given)
        if (overlay := self._overlay(scene, size, decoded)) is not None:
            causes[Cause.OVERLAY], frames = overlay, frames.masked_fill(overlay[:, None], torch.nan)
        aside = Aside(given, reduce(torch.logical_or, causes.values())) if causes else Aside()
        comb = self.combing(frames[:, 0]) if self.combing and frames.shape[1] == 1 else None
        if comb is not None:
            causes[Cause.COMB] = comb.abs() > ops.average(comb.abs())
            frames = frames - comb[:, None]
        return frames, aside._replace(comb=comb), causes

    def _overlay(self, images: Tensor, size: int, decoded: bool) -> Tensor | None:
        """Return the overlays' pixels in `images` (B, C, H, W), or None if they have none."""
        filled = self.fill(images) if self.fill and min(images.shape[-2:]) >= LEAST_SIDE else None
        images = images if filled is None else images.masked_fill(filled, torch.nan)
        grey = ops.channel_mean(images.detach())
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
                found = found & ~self.point_lights.trails(lit * found, size)
            mask = mask | found
        return mask | filled if filled is not None else mask if mask.any() else None

    def _measured(
        self, frames: Tensor, noise: Tensor | None, decoded: bool, filled: Tensor | None = None
    ) -> Observation:
        def statistics(frames: Tensor) -> Statistics:
            given = None if noise is None else noise.view(-1, 1, 1, 1, 1)
            return self.statistics(frames, given, decoded, filled)._replace(complete=self._complete)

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
