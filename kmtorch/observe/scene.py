"""Choose what the kernel is estimated on: which region, which channels, which pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Count, Positive, Share
from kmtorch.observe.noise_model import Spectrum
from kmtorch.observe.observation import Cause, Observation
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.repair import fill
from kmtorch.observe.statistics import Statistics, StatisticsEstimator

CELL = 4  # px; structure and trust are judged on blocks of this side


class Scene(NamedTuple):
    """What the kernel is estimated on, on the 0-1 scale."""

    frames: Tensor  # (B, T, C, H, W)
    trust: Tensor  # (B, 1, H, W): 0 where data is missing, or lights were masked
    variance: Tensor  # (B, 1, 1, 1)
    sky: Tensor  # (B, 1, 1, 1)
    night: Tensor  # (B, 1, 1, 1): true for a dark scene with clipped lights
    spectrum: Spectrum  # each (B, 1, 1, 1)
    lit: Tensor | None = None  # (B, 1, H, W): a dark scene in grey, with its highlights; else 0
    weight: Tensor | None = None  # (B, 1, 1, 1): the image prior's, where each image has its own

    @property
    def samples(self) -> Tensor:
        """The number (B, 1) of a frame's values that tell more of the scene than of the noise."""
        return (ops.total(self.trust) * self.spectrum.bandwidth.square()).detach().flatten(1) + 1

    def zoomed(self, zoom: float) -> "Scene":
        if zoom == 1:
            return self._replace(lit=None)
        rows, columns = (max(3, round(side * zoom)) for side in self.frames.shape[-2:])
        frames = ops.resize(self.frames, (rows, columns))
        step = 2 if zoom < 1 else 1  # trust changes only from cell to cell
        trust = ops.resize(self.trust[..., ::step, ::step], (rows, columns), "bilinear")
        variance, spectrum = self.variance * zoom**2, self.spectrum.zoomed(zoom)
        return Scene(frames, trust, variance, self.sky, self.night, spectrum, None, self.weight)


class RegionOfInterest(NamedTuple):
    """A scene before its kernel's size is known, on which the region and the trust depend."""

    frames: Tensor
    known: Tensor  # (B, 1, H, W), the share of a pixel's frames and channels that count
    clipped: Tensor  # (B, 1, H, W), 1 where any is
    lit: Tensor
    variance: Tensor
    sky: Tensor
    night: Tensor
    spectrum: Spectrum


def _cut(batch: Tensor, windows: list[tuple[slice, slice]]) -> Tensor:
    return torch.stack(
        [x[..., down, across] for x, (down, across) in zip(batch, windows, strict=True)]
    )


def _trust(known: Tensor, size: int) -> Tensor:
    """Return 0 on large gaps and for a cell and a quarter of `size` around them, and 1 elsewhere."""
    gaps = (ops.block_mean(known, min(CELL, *known.shape[-2:])) < 0.5).to(known.dtype)
    gaps = ops.window_maximum(gaps, 2 * (size // (4 * CELL)) + 3)
    return functional.interpolate(1 - gaps, known.shape[-2:])


@dataclass(frozen=True)
class Region:
    side: Count = 640  # px; more data costs time, and the blur itself varies across a large image
    kernels: Count = 8  # but at least this many kernel sizes
    least_clipped: Share = 0.05  # of the area of the trails on a dark sky, if these are lamps
    # Light that was decoded from display values is fitted on at this power. At 1 the highlights
    # decide alone, and there a camera's tone curve departs most from sRGB's.
    exponent: Positive = 0.75

    def roi(
        self,
        observed: Observation,
        size: int,
        statistics: StatisticsEstimator,
        lights: PointLights | None,
        weights: Tensor | None = None,
        *,
        colour: bool,
        measure: bool,
    ) -> RegionOfInterest:
        """Cut out the region for kernels up to `size`. With `measure`, its noise is found anew.

        Without `colour` it is the mean of the channels, under their `weights` if those are given.
        """
        frames, stats = observed.frames, observed.stats
        if shape := self._smaller(frames, size):
            cell = self._coarse_cell(shape)
            coarse = (ops.block_mean(frames[:, :1].detach(), cell) - stats.offset) / stats.scale
            coarse = coarse.where(coarse < stats.ceiling, torch.nan).mean((1, 2))
            windows = list(self._windows(coarse, shape, frames))
            observed = observed.each(lambda part: _cut(part, windows))
        frames, covered = observed.frames, observed.marked(Cause.HIGHLIGHT)
        values, known = observed.values()
        lit = ops.channel_mean(values[:, 0].detach())
        # The lights of an object on a sky are the object itself.
        lit = lit * (
            (ops.average(lit) < statistics.darkness) & ((stats.sky == 0) | stats.night)[:, 0]
        )
        if covered is not None:
            trails = lights.trails(lit, size)[:, None] if lights else torch.zeros_like(covered)
            covered = covered | self._night_lights(values, stats, covered, trails)
            values, known = fill(values, (~covered).to(values.dtype)), known * ~covered
        clipped = (values > stats.ceiling).flatten(1, 2).any(1, keepdim=True).to(values.dtype)

        # The channels' mean, a power, or the scene without its highlights has a range of its own.
        variance, spectrum = stats.variance, stats.spectrum
        merge = values.shape[2] > 1 and not colour
        decoded = stats.decoded and self.exponent != 1
        if decoded:
            values = (values + stats.offset / stats.scale).clamp_min(1e-4) ** self.exponent
        if merge or covered is not None or decoded:
            values = values * weights if merge and weights is not None else values
            values = values.mean(2, keepdim=True) if merge else values
            filled = ~frames.isfinite()
            for more in (covered, observed.marked(Cause.MISSING)):
                filled = filled if more is None else filled | more
            filled = filled.any(2, keepdim=True) if merge else filled
            own = statistics(values, None if measure else variance.sqrt(), filled=filled)
            changed = torch.full_like(stats.flat, merge or decoded)
            if covered is not None:
                changed = changed | covered.flatten(1).any(1).view_as(changed)
            values = ((values - own.offset) / own.scale).where(changed, values)
            variance = own.variance.where(changed, variance)
            pairs = zip(own.spectrum, spectrum, strict=True)
            spectrum = Spectrum(*(new.where(changed, old) for new, old in pairs))
        known = known.flatten(1, 2).mean(1, keepdim=True)
        variance, sky, night, *read = (
            x[:, 0] for x in (variance, stats.sky, stats.night, *spectrum)
        )
        return RegionOfInterest(values, known, clipped, lit, variance, sky, night, Spectrum(*read))

    def scene(self, roi: RegionOfInterest, size: int) -> Scene:
        frames, known, clipped, lit, variance, sky, night, spectrum = roi
        if shape := self._smaller(frames, size):
            usable = frames[:, 0].detach().where(clipped == 0, torch.nan).mean(1)
            coarse = ops.block_mean(usable, self._coarse_cell(shape))
            windows = list(self._windows(coarse, shape, frames))
            frames, known, lit = (_cut(part, windows) for part in (frames, known, lit))
        return Scene(frames, _trust(known, size), variance, sky, night, spectrum, lit)

    def _night_lights(
        self, values: Tensor, stats: Statistics, highlights: Tensor, trails: Tensor
    ) -> Tensor:
        """Return a night scene's thin trails and the rims of its clipped areas, which look sharp.

        On a dark sky they may be the subject itself, such as cells. Then few of them are clipped.
        """
        highlight_area, trail_area = (
            ops.total(mask.any((1, 2), keepdim=True)) for mask in (highlights, trails)
        )
        are_lamps = (trail_area > 0) & (highlight_area > self.least_clipped * trail_area)
        clipped = (values > stats.ceiling).any(2, keepdim=True).to(values.dtype)
        lights = trails | (ops.window_maximum(clipped, 3 * CELL + 1) > 0)
        return lights & stats.night & ((stats.sky == 0) | are_lamps)

    def _smaller(self, frames: Tensor, size: int) -> ops.Shape | None:
        side = max(self.side, self.kernels * size)
        rows, columns = (min(side, length) for length in frames.shape[-2:])
        return None if (rows, columns) == frames.shape[-2:] else (rows, columns)

    def _coarse_cell(self, shape: ops.Shape) -> int:
        return min(2 * CELL, min(shape) // 3)

    def _windows(
        self, coarse: Tensor, shape: ops.Shape, frames: Tensor
    ) -> Iterator[tuple[slice, slice]]:
        """Yield each image's window with the most unclipped edges in both directions."""
        (rows, columns), cell = shape, self._coarse_cell(shape)
        slopes = torch.stack([coarse.diff(dim=2)[:, 1:], coarse.diff(dim=1)[:, :, 1:]])
        # Running sums give every window's total, in time linear in the pixels.
        sums = functional.pad(slopes.nan_to_num(0, 0, 0).square().cumsum(2).cumsum(3), (1, 0, 1, 0))
        down, across = rows // cell - 1, columns // cell - 1
        sums = sums[:, :, down:] - sums[:, :, :-down]
        score = (sums[..., across:] - sums[..., :-across]).amin(0)
        for best in score.flatten(1).argmax(1).tolist():
            top = min(best // score.shape[2] * cell, frames.shape[-2] - rows)
            left = min(best % score.shape[2] * cell, frames.shape[-1] - columns)
            yield slice(top, top + rows), slice(left, left + columns)
