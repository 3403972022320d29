"""The prior for star fields: the latent is a few points, so the kernel is the stars' own image.

A penalty on gradients fails there. It takes a blurred star for a small disc, and a galaxy's
wings for a halo.
"""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior

CANDIDATES = 64  # the brightest peaks
SIGNIFICANCE = 8.0  # noise deviations
LEAST_PEAK = 0.02  # of the brightest
COMPACT_RANK, COMPACT_SHARE = 4, 0.6  # a star is nearly as compact as the fourth most compact peak
STAR_SPREAD = 0.5  # share of a star's light spread over 3×3: it lies anywhere within its pixel
NOISE_GUARD = 0.3  # noise variances added to a source's light, so that faint ones rank low
DETAIL_NOISE = 12 / 81  # the squared gradient of white noise after a 3×3 mean
# A field: on cells of 2×2 pixels, sources that fit one window and outshine the eight around it.
FIELD_WINDOW, ISOLATION = 11, 0.6
LEAST_SOURCES, LEAST_SHARE = 4, 0.3


def _peaks(values: Tensor, side: int, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The brightest local maxima: flat indices (B, n), heights, and which are significant."""
    tops = values * (values >= fourier.window_maximum(values, side))
    heights, places = tops.flatten(1).topk(min(CANDIDATES, tops[0].numel()))
    return places, heights, heights > least.flatten(1).maximum(LEAST_PEAK * heights[:, :1])


def _at(values: Tensor, places: Tensor) -> Tensor:
    return values.flatten(1).gather(1, places)


def is_field(images: Tensor, variance: Tensor) -> Tensor:
    """Whether most of what stands out in (B, 1, H, W) is many separate small sources."""
    cells = fourier.smooth(fourier.block_mean(images, 2))
    cells = cells - cells.flatten(1).median(1).values[:, None, None, None]
    side = FIELD_WINDOW
    places, heights, found = _peaks(cells, side, SIGNIFICANCE * variance.sqrt() / 6)
    tops = functional.pad(fourier.window_maximum(cells, side), [side] * 4)
    rows, columns = cells.shape[-2:]
    offsets = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    around = [tops.narrow(2, y * side, rows).narrow(3, x * side, columns) for y, x in offsets]
    isolated = found & (_at(torch.stack(around).amax(0), places) < ISOLATION * heights)
    light = heights.square()
    mostly = (light * isolated).sum(1) > LEAST_SHARE * (light * found).sum(1)
    return mostly & (isolated.sum(1) >= LEAST_SOURCES)


class Stars(Prior):
    def __call__(self, problem: LatentProblem) -> Latent:
        size, noise = problem.kernel.shape[-1], problem.variance
        side = size * 2 // 3 | 1
        norm = fourier.total(problem.kernel.square()).mean(1, keepdim=True)
        matched = 1e3 * problem.solve(image_weight=1e3)
        matched = matched - fourier.window_mean(matched, 2 * size + 1)
        places, heights, found = _peaks(matched, side, SIGNIFICANCE * (noise * norm).sqrt())

        # Galaxies and blends have less fine detail for their light than stars do.
        fine = fourier.smooth(problem.blurred)
        detail = (
            fourier.window_mean(fourier.energy(fourier.gradient(fine)), side) - DETAIL_NOISE * noise
        )
        source = (fine - fourier.window_mean(fine, 2 * size + 1)).clamp_min(0)
        light = fourier.window_mean(source.square(), side) + NOISE_GUARD * noise
        compactness = _at(detail / (light + 1e-12), places) * found
        rank = min(COMPACT_RANK, compactness.shape[1])
        stars = found & (compactness > COMPACT_SHARE * compactness.topk(rank).values[:, -1:])

        points = torch.zeros_like(matched).flatten(1).scatter(1, places, heights * stars)
        points = points.view_as(matched) / norm
        return Latent(points + STAR_SPREAD * (fourier.smooth(points) - points))
