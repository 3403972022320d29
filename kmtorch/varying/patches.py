"""The pieces of a frame that a field is fitted and judged on."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.constants import Count, Weight
from kmtorch.evidence.criterion import evidence
from kmtorch.evidence.reading import Reader, Reading
from kmtorch.prepare.observed import Observed
from kmtorch.prepare.scene import Scene
from kmtorch.prepare.stage import Preparation


def places(rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Tensor:
    """From pixels to (..., 2): right and up from the centre, with the corners at a distance of 1."""
    x, y = torch.broadcast_tensors(columns - (shape[1] - 1) / 2, (shape[0] - 1) / 2 - rows)
    return torch.stack([x, y], -1) / (math.hypot(*shape) / 2)


class Patches(NamedTuple):
    scene: Scene  # with B·P rows
    middles: Tensor  # (P, 2), as row and column
    shape: tuple[int, int]  # of the frame

    @property
    def places(self) -> Tensor:
        """(1, P, 2)."""
        return places(self.middles[:, 0], self.middles[:, 1], self.shape)[None]

    def pooled(self, values: Tensor) -> Tensor:
        """Each image's mean (B, ...) of `values` (B·P, ...), in which flat patches count little."""
        frames, trust, variance, *_ = self.scene
        grey = frames.mean((1, 2))[:, None]
        slopes = (grey[..., 3:, 3:] - grey[..., :-3, 3:]).square() + (
            grey[..., 3:, 3:] - grey[..., 3:, :-3]
        ).square()
        signal = ((slopes - 4 * variance) * trust[..., 3:, 3:]).mean((1, 2, 3))
        weights = signal.clamp_min(1e-8).sqrt().view(-1, len(self.middles))
        values = values.unflatten(0, weights.shape)
        weights = (weights / weights.sum(1, keepdim=True)).view(
            *weights.shape, *[1] * (values.ndim - 2)
        )
        return (values * weights).sum(1)

    def reading(self, reader: Reader, kernels: Tensor) -> Reading:
        """Each image's, under kernels (B·P, h, w)."""
        each = reader.of(evidence(self.scene, max(kernels.shape[-2:])), kernels)
        columns = torch.stack(each._replace(floor=each.floor.log()), 1)
        pooled = Reading(*self.pooled(columns).unbind(1))
        return pooled._replace(floor=pooled.floor.exp())


@dataclass(frozen=True)
class Cutting:
    """A grid of patches. In a large frame they lie apart, so that their pixels stay bounded."""

    cell: Count = 128  # px of a patch are fitted on; the blur is taken to be the same within them
    wanted: Count = 24  # a smaller frame has smaller cells, to get this many
    least_cell: Count = 64  # px
    kernels: Weight = 3.0  # and at least this many kernel sizes
    margin: Weight = 0.36  # kernel sizes around that
    most: Count = 30  # patches
    most_pixels: Count = 640_000  # in their cells, unless that leaves fewer than `least`
    least: Count = 9

    def _cell(self, shape: tuple[int, int], size: int) -> float:
        cell = min(self.cell, math.sqrt(shape[0] * shape[1] / self.wanted))
        return max(cell, self.least_cell, self.kernels * size)

    def counts(self, shape: tuple[int, int], size: int) -> tuple[int, int]:
        cell = self._cell(shape, size)
        most = min(self.most, max(self.least, self.most_pixels / cell**2))
        spacing = max(cell, math.sqrt(shape[0] * shape[1] / most))
        rows = max(1, min(round(shape[0] / spacing), round(most)))
        return rows, max(1, min(round(shape[1] / spacing), math.ceil(most / rows)))

    def __call__(self, observed: Observed, stage: Preparation, size: int, like: Scene) -> Patches:
        """`like` is the same images' scene, which lends its noise."""
        shape = observed.frames.shape[-2], observed.frames.shape[-1]
        wanted = round(self._cell(shape, size) + 2 * self.margin * size)
        height, width = (min(wanted, side) for side in shape)
        tops, lefts = (
            [round((side - own) * (i / (n - 1) if n > 1 else 0.5)) for i in range(n)]
            for side, own, n in zip(shape, (height, width), self.counts(shape, size), strict=True)
        )
        corners = [(top, left) for top in tops for left in lefts]
        cut = [observed.window(slice(y, y + height), slice(x, x + width)) for y, x in corners]
        # Side by side, so that they share one intensity scale.
        strip = Observed.joined(cut, -1, observed.facts)
        region = replace(stage.region, side=max(strip.frames.shape[-2:]))
        colour = like.frames.shape[2] > 1  # as the prior wants it
        excerpt = region.excerpt(strip, size, stage.survey, colour=colour, measure=False)
        frames, trust = (
            part.unflatten(-1, (len(cut), width)).movedim(-2, 1).flatten(0, 1)
            for part in region.scene(excerpt, size)[:2]
        )
        variance, sky, glare = (part.repeat_interleave(len(cut), 0) for part in like[2:5])
        middles = frames.new_tensor(
            [(y + (height - 1) / 2, x + (width - 1) / 2) for y, x in corners]
        )
        return Patches(Scene(frames, trust, variance, sky, glare), middles, shape)
