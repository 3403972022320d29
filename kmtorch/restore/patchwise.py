"""The last pass under a field: small overlapping patches, each with its own kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Weight
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.prepare.observed import Observed, rows_of
from kmtorch.restore.balance import Weights
from kmtorch.restore.problem import Blur

Solve = Callable[[Observed, Blur, Weights], tuple[Tensor, Tensor]]


class _Span(NamedTuple):
    pixels: slice
    middle: float
    weight: Tensor


@dataclass(frozen=True)
class Patchwise:
    spacing: Count = 64  # px at least
    kernels: Weight = 2.0  # and this many kernel sizes
    across: Count = 8  # patches at most along the field's shorter side
    blend: Positive = 0.4  # of the spacing: neighbours fade into each other over this
    context: Weight = 0.4  # kernel sizes beyond that
    batch_values: Count = 300_000

    def __call__(
        self,
        observed: Observed,
        fields: Sequence[Field],
        size: int,
        weights: Weights,
        solve: Solve,
        spacing: float,
    ) -> tuple[Tensor, Tensor]:
        """What `solve` returns, for frames whose first pixel is also their fields'."""
        frames, images = observed.frames, range(len(fields))
        down, across = (self._spans(side, spacing, size, frames) for side in frames.shape[-2:])
        spans = [(y, x) for y in down for x in across]
        sums = frames.new_zeros(2, len(frames), *frames.shape[2:])
        values = frames[..., down[0].pixels, across[0].pixels].numel()
        count = max(1, self.batch_values // values)
        for some in (spans[start : start + count] for start in range(0, len(spans), count)):
            rows = [*images] * len(some)
            cut = [observed.window(y.pixels, x.pixels) for y, x in some]
            middles = [y.middle for y, _ in some], [x.middle for _, x in some]
            each = [on_grid(field.render(*middles), size).to(frames) for field in fields]
            kernels = torch.stack(each, 1).flatten(0, 1)
            patches = Observed.joined(cut, 0, rows_of(observed.facts, rows))
            solved = solve(
                patches, Blur((kernels / ops.total(kernels))[:, None]), rows_of(weights, rows)
            )
            for (y, x), both in zip(some, torch.stack(solved).split(len(fields), 1), strict=True):
                sums[..., y.pixels, x.pixels] += both * (y.weight[:, None] * x.weight)
        return sums[0], sums[1]

    def step(self, shape: ops.Shape, size: int) -> float:
        return max(self.spacing, self.kernels * size, min(shape) / self.across)

    def _spans(self, length: int, spacing: float, size: int, like: Tensor) -> list[_Span]:
        """Of one length, so that they batch. Their weights add up to 1."""
        count = max(1, round(length / spacing))
        step, pixels = length / count, torch.arange(length, device=like.device, dtype=like.dtype)
        side = min(length, math.ceil(step * (1 + self.blend) + 2 * self.context * size) + 2)
        edges = [
            ((pixels + 0.5 - i * step) / (self.blend * step) + 0.5).clamp(0, 1)
            for i in range(1, count)
        ]
        edges = [torch.ones_like(pixels), *edges, torch.zeros_like(pixels)]
        spans = []
        for index in range(count):
            middle = (index + 0.5) * step - 0.5
            start = min(max(round(middle - (side - 1) / 2), 0), length - side)
            own = slice(start, start + side)
            spans.append(_Span(own, middle, (edges[index] - edges[index + 1])[own]))
        return spans
