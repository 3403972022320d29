"""Whether an image is a star field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Count, Weight
from kmtorch.observe.observation import Observation, rows_of
from kmtorch.ops.graphs import replayable
from kmtorch.ops.grouping import groups
from kmtorch.restore.problem import LastPass
from kmtorch.stars import sources
from kmtorch.stars.background import background
from kmtorch.stars.point_sources import PointSources
from kmtorch.stars.stack import Stack, Stacker, Stars

GLANCE = 640  # px, the side of the middle of an image by which it is recognised
LEAST_SIDE = 32
EVEN = 0.015  # the least that `unlike_stars` counts for, if all sources are equally bright
WIDER = math.log(1.4)  # sources that are so much wider than a known kernel are discs, however round
GAUSSIAN_TOP = 0.21  # its area above 3/4 of its peak, over that above 1/4; a disc's is near 1
STARS_EVEN = 0.5  # the most that their median flux is of the largest
FLAT = 120  # times the excess over both multiplies `EVEN`


def _across_lines(images: Tensor) -> Tensor:
    """Take a median of three along each axis, which removes bad columns and cosmic rays."""
    for dim in (-1, -2):
        before, after = images.roll(1, dim), images.roll(-1, dim)
        images = images.clamp(before.minimum(after), before.maximum(after))
    return images


@replayable
def unlike_stars(images: Tensor, least: int = 3) -> Tensor:
    """Rate images (B, 1, H, W): under 0.03 for stars and galaxies, and about 0.2 for photographs.

    It is the depth of the pits against the height of the peaks, times the squared share of the
    curvature that lies in edges and ridges. The field has at `least` so many stars.
    """
    detail = ops.gaussian(_across_lines((images - background(images, 12)).nan_to_num(0, 0, 0)), 1.4)
    # Not the extremes, since a field may hold a few negative sources, and a photograph a few lamps.
    peaks, pits = (
        sources.maxima(d, 15, n)[0][:, 0, -1] for d, n in ((detail, least), (-detail, 6))
    )
    xx, yy = detail.diff(2, -1)[..., 1:-1, :], detail.diff(2, -2)[..., 1:-1]
    across = detail[..., 2:] - detail[..., :-2]
    xy, bend = (across[..., 2:, :] - across[..., :-2, :]) / 4, (-xx - yy).clamp_min(0)
    round_share = ops.total(4 * (xx * yy - xy * xy) * bend) / (ops.total(bend**3) + 1e-30)
    return ((pits + 1e-6) / (peaks + 1e-6)).clamp_min(0.03) * (1 - round_share.flatten()).square()


@dataclass(frozen=True)
class StarFields:
    """Which images are star fields, how their stars are stacked, and how they are restored."""

    always: bool = False  # every image is one
    doubt: Weight = 0.002  # the most of `unlike_stars` times the sources' misfit and radius
    least_stars: Count = 3
    stacker: Stacker = Stacker()
    last_pass: LastPass | None = PointSources()  # None leaves them the method's own

    def found(self, observation: Observation, kernels: Tensor | int) -> dict[int, int]:
        """Return the rows that are star fields, each with the side of a window that holds its stars.

        `kernels` are the known ones (B, h, w), or the side of the grid.
        """
        sides = observation.frames.shape[-2:]
        if min(sides) < LEAST_SIDE and not self.always:
            return {}
        spans = (slice(max(0, side - GLANCE) // 2, (side + GLANCE) // 2) for side in sides)
        middle, known = observation.window(*spans), kernels if isinstance(kernels, Tensor) else None
        grey = (middle.frames.detach() / middle.stats.scale).mean((1, 2))[:, None]
        shapes = unlike_stars(grey, self.least_stars if known is None else 1)
        # For the others, no catalogue is worth its cost.
        likely = ((shapes * self.stacker.scatter < self.doubt) | self.always).tolist()
        if isinstance(kernels, int):
            sizes = [kernels] * len(likely)
        else:
            sizes = [max(31, side) for side in sources.sides_for(kernels)]
        found: dict[int, int] = {}
        for size, rows in groups([size * flag for size, flag in zip(sizes, likely, strict=True)]):
            if size:
                own = rows_of(middle, rows)
                stars, stack = self.stars(own, size)
                unlike = self._unlike(
                    stars, stack, shapes[rows], None if known is None else known[rows]
                )
                # A night's lamps are alike too. But a field with clipped stars has more that are not.
                lamps = own.stats.night.flatten() & (stars.weights.sum(1) < 2 * self.least_stars)
                flags = (((unlike < self.doubt) & ~lamps) | self.always).tolist()
                each = zip(rows, sources.sides_for(stack.light), flags, strict=True)
                found |= {row: side for row, side, flag in each if flag}
        return found

    def grids(self, observation: Observation, sizes: Sequence[int]) -> dict[int, int]:
        """Return the rows that are star fields, each with the first of `sizes` that holds its stars."""
        sides = self.found(observation, sizes[0])
        grids = dict.fromkeys(sides, sizes[0])
        for size in sizes[1:]:
            if rows := [row for row, side in sides.items() if not sources.holds(grids[row], side)]:
                light = self.stars(rows_of(observation, rows), size)[1].light
                sides = dict(zip(rows, sources.sides_for(light), strict=True))
                grids |= dict.fromkeys(rows, size)
        return grids

    @torch.no_grad()
    def stars(
        self, observation: Observation, size: int, channels: bool = False
    ) -> tuple[Stars, Stack]:
        """Return the stars of each image's frames, in grey or with each of their `channels`."""
        (values, known), stats = observation.values(), observation.stats
        known = (known > 0) & (values <= stats.ceiling)
        photon = stats.photon.flatten(1).mean(1) / values.shape[1:3].numel()
        if channels:
            return self.stacker.stars(values.flatten(1, 2), known.flatten(1, 2), photon, size)
        return self.stacker.stars(values.mean(2), known.all(2), photon, size)

    def _unlike(self, stars: Stars, stack: Stack, shape: Tensor, kernels: Tensor | None) -> Tensor:
        """Return `shape` times the sources' misfit to each other or `kernels`, and how few and wide."""
        light, misfit = stack.light[:, 0], stars.misfit
        width = sources.radius(light)
        if kernels is not None:
            misfit = ((width + 0.1) / (sources.radius(kernels) + 0.1)).log()
            misfit = misfit.masked_fill(misfit > WIDER, torch.inf)
        else:  # cells and beads are as round as stars, but have flat tops and span no magnitudes
            flux, peak = stars.flux.mean(1).flatten(1), light.amax((1, 2), keepdim=True)
            even = (ops.median(flux, 1) / flux.nan_to_num(0).amax(1)).nan_to_num(1)
            top, foot = ((light > share * peak).sum((1, 2)) + 1e-3 for share in (0.75, 0.25))
            flat = ((top - 1) / foot - GAUSSIAN_TOP).clamp_min(0)
            shape = shape.maximum(
                EVEN * even * (1 + FLAT * flat * (even - STARS_EVEN).clamp_min(0))
            )
        few = (self.least_stars / stars.weights.sum(1)).clamp_min(1).square()
        return shape * misfit.clamp_min(self.stacker.scatter / 2) * width.clamp_min(1) * few
