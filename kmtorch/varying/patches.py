"""The pieces of a frame that a field is fitted and judged on."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Count, Weight
from kmtorch.observe.observation import Observation, rows_of
from kmtorch.observe.preparation import Preparation
from kmtorch.observe.scene import Scene


def places(rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return pixels as places (..., 2), right and up from the centre, with the corners at 1."""
    x, y = torch.broadcast_tensors(columns - (shape[1] - 1) / 2, (shape[0] - 1) / 2 - rows)
    return torch.stack([x, y], -1) / (math.hypot(*shape) / 2)


class Patches(NamedTuple):
    scene: Scene  # with B·P rows
    middles: Tensor  # (P, 2), as row and column
    shape: tuple[int, int]  # of the frame

    @property
    def places(self) -> Tensor:
        """The places (1, P, 2) of the patches' middles."""
        return places(self.middles[:, 0], self.middles[:, 1], self.shape)[None]

    def pooled(self, values: Tensor) -> Tensor:
        """Return each image's mean (B, ...) of `values` (B·P, ...). Flat patches count little."""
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


@dataclass(frozen=True)
class PatchGrid:
    """In a large frame the patches lie apart, so that their pixels stay bounded."""

    count: Count = 24  # about; fewer if the kernel makes them larger than `cell`
    cell: Count = 128  # px of a patch are fitted on, or down to half that in a small frame
    kernels: Weight = 3.0  # but at least this many kernel sizes

    def _cell(self, shape: tuple[int, int], size: int, quick: bool) -> float:
        cell = self.cell if quick else min(self.cell, math.sqrt(math.prod(shape) / self.count))
        return max(cell, self.cell / 2, self.kernels * size)

    def counts(self, shape: tuple[int, int], size: int, quick: bool = False) -> tuple[int, int]:
        """Return the patches' rows and columns. A `quick` grid has fewer in a small frame."""
        cell = self._cell(shape, size, quick)
        most = self.count * min(1, self.cell / cell)
        spacing = max(cell, math.sqrt(math.prod(shape) / most))
        rows = max(1, min(round(shape[0] / spacing), round(most)))
        return rows, max(1, min(round(shape[1] / spacing), math.ceil(most / rows)))

    def __call__(
        self,
        observed: Observation,
        prepare: Preparation,
        size: int,
        border: float,
        like: Scene,
        quick: bool = False,
    ) -> Patches:
        """Cut the patches, with a `border` of so many kernel sizes and the noise of the scene `like`."""
        shape = observed.frames.shape[-2], observed.frames.shape[-1]
        wanted = round(self._cell(shape, size, quick) + 2 * border * size)
        height, width = (min(wanted, side) for side in shape)
        tops, lefts = (
            [round((side - own) * (i / (n - 1) if n > 1 else 0.5)) for i in range(n)]
            for side, own, n in zip(
                shape, (height, width), self.counts(shape, size, quick), strict=True
            )
        )
        corners = [(top, left) for top in tops for left in lefts]
        cut = [(slice(y, y + height), slice(x, x + width)) for y, x in corners]
        # Side by side, so that they share one intensity scale.
        strip = observed.windows(cut, -1)
        region = replace(prepare.region, side=max(strip.frames.shape[-2:]))
        colour = like.frames.shape[2] > 1  # as the prior wants it
        roi = region.roi(strip, size, prepare.statistics, None, colour=colour, measure=False)
        frames, trust = (
            part.unflatten(-1, (len(cut), width)).movedim(-2, 1).flatten(0, 1)
            for part in region.scene(roi, size)[:2]
        )
        rows = torch.arange(len(like.sky), device=frames.device).repeat_interleave(len(cut))
        lent = rows_of(like._replace(frames=None, trust=None, lit=None, weight=None), rows)  # type: ignore[arg-type]
        middles = frames.new_tensor(
            [(y + (height - 1) / 2, x + (width - 1) / 2) for y, x in corners]
        )
        return Patches(lent._replace(frames=frames, trust=trust), middles, shape)
