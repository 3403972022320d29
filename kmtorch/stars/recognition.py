"""Whether an image is a star field."""

import math
from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Count, Weight
from kmtorch.observe.observation import Observation, rows_of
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
    """A median of three along each axis, which takes out bad columns and cosmic rays."""
    for dim in (-1, -2):
        before, after = images.roll(1, dim), images.roll(-1, dim)
        images = images.clamp(before.minimum(after), before.maximum(after))
    return images


def unlike_stars(images: Tensor, least: int = 3) -> Tensor:
    """(B,), for (B, 1, H, W): under 0.03 for stars and galaxies, and about 0.2 for photographs.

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
    doubt: Weight = (
        0.002  # the most that `unlike_stars` times the sources' misfit and radius may be
    )
    least_stars: Count = 3
    stacker: Stacker = Stacker()
    last_pass: LastPass | None = PointSources()  # None leaves them the method's own

    def found(self, observation: Observation, kernels: Tensor | int) -> list[bool]:
        """Return which images are star fields, given known `kernels` (B, h, w) or a grid's side."""
        if self.always:
            return [True] * len(observation.frames)
        sides = observation.frames.shape[-2:]
        if min(sides) < LEAST_SIDE:
            return [False] * len(observation.frames)
        spans = (slice(max(0, side - GLANCE) // 2, (side + GLANCE) // 2) for side in sides)
        middle, blind = observation.window(*spans), isinstance(kernels, int)
        grey = (middle.frames.detach() / middle.stats.scale).mean((1, 2))[:, None]
        found = []
        for row, unlike in enumerate(unlike_stars(grey, self.least_stars if blind else 1).tolist()):
            if unlike * self.stacker.scatter < self.doubt:  # else no catalogue is worth its cost
                kernel = kernels if isinstance(kernels, int) else kernels[row]
                unlike = self._unlike(rows_of(middle, [row]), kernel, unlike)
            found.append(unlike < self.doubt)
        return found

    def stars(
        self, observation: Observation, size: int, channels: bool = False
    ) -> tuple[Stars, Stack]:
        """Of one image's frames, in grey or with each of their `channels`."""
        values, known = (part[0].detach() for part in observation.values())
        known = (known > 0) & (values <= observation.stats.ceiling[0])
        photon = observation.stats.photon.detach().mean() / values.shape[:2].numel()
        if channels:
            return self.stacker.stars(values.flatten(0, 1), known.flatten(0, 1), photon, size)
        return self.stacker.stars(values.mean(1), known.all(1), photon, size)

    def _unlike(self, observation: Observation, kernel: Tensor | int, shape: float) -> float:
        """`shape` times the sources' misfit to each other or a known kernel, and how few and wide."""
        stars, stack = self.stars(
            observation, max(31, sources.side_for(kernel)) if isinstance(kernel, Tensor) else kernel
        )
        width, count = sources.radius(stack.light[0]), stars.weights.sum()
        misfit = stars.misfit
        if isinstance(kernel, Tensor):
            misfit = ((width + 0.1) / (sources.radius(kernel) + 0.1)).log()
            if misfit > WIDER:
                return math.inf
        else:  # cells and beads are as round as stars, but have flat tops and span no magnitudes
            flux, light = stars.flux.mean(0).flatten(), stack.light[0]
            even = ops.median(flux, 0) / flux.max()
            top, foot = ((light > share * light.max()).sum() + 1e-3 for share in (0.75, 0.25))
            flat = ((top - 1) / foot - GAUSSIAN_TOP).clamp_min(0)
            shape = max(
                shape, float(EVEN * even * (1 + FLAT * flat * (even - STARS_EVEN).clamp_min(0)))
            )
        # A night's lamps are alike too. But a field with many clipped stars has more that are not.
        if observation.stats.night and count < 2 * self.least_stars:
            return math.inf
        few = (self.least_stars / count).clamp_min(1).square()
        return shape * float(misfit.clamp_min(self.stacker.scatter / 2) * width.clamp_min(1) * few)
