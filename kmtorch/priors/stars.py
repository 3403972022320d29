"""The prior for star fields: the latent is a few points, so the kernel is the stars' own image.

A penalty on gradients fails there. It takes a blurred star for a small disc, and a galaxy's
wings for a halo.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.constants import Count, Odd, Share, Weight
from kmtorch.priors.problem import Latent, LatentProblem, Prior

BRIGHTEST = 64  # peaks are looked at
DETAIL_NOISE = 12 / 81  # the squared gradient of white noise after a 3×3 mean


def _at(values: Tensor, places: Tensor) -> Tensor:
    return values.flatten(1).gather(1, places)


@dataclass(frozen=True)
class Peaks:
    significance: Weight = 8.0  # noise deviations
    least: Share = 0.02  # of the brightest

    def __call__(self, values: Tensor, side: int, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The brightest local maxima: flat indices (B, n), heights, and which are significant."""
        tops = values * (values >= ops.window_maximum(values, side))
        heights, places = tops.flatten(1).topk(min(BRIGHTEST, tops[0].numel()))
        return (
            places,
            heights,
            heights > (self.significance * noise).flatten(1).maximum(self.least * heights[:, :1]),
        )


@dataclass(frozen=True)
class Stars(Prior):
    """A point at each of the most compact peaks of the matched filter."""

    points: ClassVar[bool] = True
    weight: ClassVar[float] = 1.0  # type: ignore[misc]  # nothing is weighed
    decay: ClassVar[float] = 1.0  # type: ignore[misc]
    peaks: Peaks = Peaks()
    least_stars: Count = 4  # a star is nearly as compact as the peak of this rank
    compact_share: Share = 0.6

    def __call__(self, problem: LatentProblem) -> Latent:
        size, noise = problem.kernel.shape[-1], problem.variance
        side = size * 2 // 3 | 1
        norm = ops.total(problem.kernel.square()).mean(1, keepdim=True)
        matched = 1e3 * problem.solve(image_weight=1e3)
        matched = matched - ops.window_mean(matched, 2 * size + 1)
        places, heights, found = self.peaks(matched, side, (noise * norm).sqrt())

        # Galaxies and blends have less fine detail for their light than stars do.
        fine = ops.smooth(problem.blurred)
        detail = ops.window_mean(ops.energy(ops.gradient(fine)), side) - DETAIL_NOISE * noise
        source = (fine - ops.window_mean(fine, 2 * size + 1)).clamp_min(0)
        light = ops.window_mean(source.square(), side) + noise
        compactness = _at(detail / (light + 1e-12), places) * found
        rank = min(self.least_stars, compactness.shape[1])
        stars = found & (compactness > self.compact_share * compactness.topk(rank).values[:, -1:])

        points = torch.zeros_like(matched).flatten(1).scatter(1, places, heights * stars)
        points = points.view_as(matched) / norm
        for dim in (-2, -1):  # a star lies anywhere within its pixel: the mean bilinear weights
            points = (points.roll(1, dim) + 6 * points + points.roll(-1, dim)) / 8
        return Latent(points)


@dataclass(frozen=True)
class StarFields:
    """On cells of 2×2 pixels, a field's sources fit one window and outshine the eight around it."""

    latent: Stars = Stars()  # what they get
    window: Odd = 11
    isolation: Share = 0.6
    least_share: Share = 0.3

    def __call__(self, images: Tensor, variance: Tensor) -> Tensor:
        """Whether most of what stands out in (B, 1, H, W) is many separate small sources."""
        cells = ops.smooth(ops.block_mean(images, 2))
        cells = cells - ops.median(cells[..., ::3, ::3].flatten(1), 1)[:, None, None, None]
        side = self.window
        places, heights, found = self.latent.peaks(cells, side, variance.sqrt() / 6)
        tops = functional.pad(ops.window_maximum(cells, side), [side] * 4)
        rows, columns = cells.shape[-2:]
        offsets = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
        around = [tops.narrow(2, y * side, rows).narrow(3, x * side, columns) for y, x in offsets]
        isolated = found & (_at(torch.stack(around).amax(0), places) < self.isolation * heights)
        light = heights.square()
        mostly = (light * isolated).sum(1) > self.least_share * (light * found).sum(1)
        return mostly & (isolated.sum(1) >= self.latent.least_stars)
