"""The last pass under a field: small overlapping patches, each with its own kernel."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Weight
from kmtorch.kernels.given import on_grid
from kmtorch.prepare.observed import Observed, rows_of
from kmtorch.restore.balance import Weights
from kmtorch.restore.problem import Blur

Solve = Callable[[Observed, Blur, Weights], tuple[Tensor, Tensor]]


class _Span(NamedTuple):
    pixels: slice
    middle: float
    weight: Tensor  # over the whole axis


def _overlap(span: _Span, wanted: slice) -> tuple[slice, slice, Tensor]:
    """Where they meet: in the span, in `wanted`, and the weights there."""
    start, stop = max(span.pixels.start, wanted.start), min(span.pixels.stop, wanted.stop)
    own, other = (slice(start - s.start, stop - s.start) for s in (span.pixels, wanted))
    return own, other, span.weight[start:stop]


@dataclass(frozen=True)
class Patchwise:
    """The patches lie on one grid for the whole image, so that tiles of it meet without a seam."""

    across: Count = 8  # patches along the shorter side
    least: Count = 32  # px between them, and
    most: Count = 256
    kernels: Weight = 2.0  # but at least this many kernel sizes
    blend: Positive = 0.4  # of the spacing: neighbours fade into each other over this
    context: Weight = 0.4  # kernel sizes beyond that
    batch_values: Count = 300_000

    def __call__(
        self,
        observed: Observed,
        blur: Blur,
        weights: Weights,
        solve: Solve,
        tile: tuple[slice, slice],
    ) -> tuple[Tensor, Tensor]:
        """What `solve` returns, for this `tile` of the frames."""
        frames, fields, size = observed.frames, blur.fields or (), max(blur.kernel.shape[-2:])
        spacing = max(
            self.least, self.kernels * size, min(min(frames.shape[-2:]) / self.across, self.most)
        )
        down, across = (
            [
                s
                for s in self._spans(side, spacing, size, frames)
                if s.pixels.stop > own.start and s.pixels.start < own.stop
            ]
            for side, own in zip(frames.shape[-2:], tile, strict=True)
        )
        spans, sums = (
            list(itertools.product(down, across)),
            torch.zeros_like(frames[:, 0, :, *tile]),
        )
        sums = torch.stack([sums, sums])
        count = max(1, self.batch_values // frames[..., down[0].pixels, across[0].pixels].numel())
        for some in (spans[start : start + count] for start in range(0, len(spans), count)):
            rows = [*range(len(fields))] * len(some)
            cut = [observed.window(y.pixels, x.pixels) for y, x in some]
            middles = [y.middle for y, _ in some], [x.middle for _, x in some]
            each = [on_grid(field.render(*middles), size).to(frames) for field in fields]
            kernels = torch.stack(each, 1).flatten(0, 1)
            patches = Observed.joined(cut, 0, rows_of(observed.facts, rows))
            solved = solve(
                patches, Blur((kernels / ops.total(kernels))[:, None]), rows_of(weights, rows)
            )
            for pair, both in zip(some, torch.stack(solved).split(len(fields), 1), strict=True):
                (from_y, to_y, upright), (from_x, to_x, level) = map(_overlap, pair, tile)
                sums[..., to_y, to_x] += both[..., from_y, from_x] * (upright[:, None] * level)
        return sums[0], sums[1]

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
            spans.append(_Span(own, middle, edges[index] - edges[index + 1]))
        return spans
