"""A blur that varies, as convolutions on overlapping patches that fade into each other.

The idea is Nagy and O'Leary's (SIAM J. Sci. Comput., 1998).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field, centres

LEAST_SIZE = 16  # px: smaller kernels get patches no smaller, which would only cost time
BATCH_VALUES = 300_000  # in the patches that are worked on at once; more would leave a CPU's cache

Window = tuple[slice, slice]
# From n windows and their kernels (n·B, 1, h, w), to what is blended: (..., n·B, C, H, W).
PerPatch = Callable[[list[Window], Tensor], Tensor]


class _Span(NamedTuple):
    pixels: slice
    place: float
    weight: Tensor  # over the whole axis


def _spans(
    length: int, places: list[float], fade: float, context: int, like: Tensor
) -> list[_Span]:
    """Return spans of one length, so that they batch, whose weights add up to 1."""
    pixels = torch.arange(length, device=like.device, dtype=like.dtype)
    seams = [((a + b) / 2, fade * (b - a)) for a, b in itertools.pairwise(places)]
    ramps = [((pixels - middle) / width + 0.5).clamp(0, 1) for middle, width in seams]
    ramps = [torch.ones_like(pixels), *ramps, torch.zeros_like(pixels)]
    starts = [0, *(max(0, math.floor(middle - width / 2) - context) for middle, width in seams)]
    stops = [*(math.ceil(middle + width / 2) + context for middle, width in seams), length]
    side = min(length, max(stop - start for start, stop in zip(starts, stops, strict=True)))
    firsts = (min(start, length - side) for start in starts)
    return [
        _Span(slice(first, first + side), place, ramps[index] - ramps[index + 1])
        for index, (first, place) in enumerate(zip(firsts, places, strict=True))
    ]


def _overlap(span: _Span, wanted: slice) -> tuple[slice, slice, Tensor]:
    """Return where a span meets `wanted`, as a slice of each, and the weights there."""
    start, stop = max(span.pixels.start, wanted.start), min(span.pixels.stop, wanted.stop)
    own, other = (slice(start - s.start, stop - s.start) for s in (span.pixels, wanted))
    return own, other, span.weight[start:stop]


class Patchwise(NamedTuple):
    """Σ over places p of weight_p · f(the patch around p, the kernel at p), for any f.

    With f a convolution and `fade` = 1, that is the blur by the bilinearly interpolated kernels.
    With f a deconvolution, it is nearly the inverse.
    """

    fields: Sequence[Field]  # one for each image, or one for all
    places: tuple[list[float], list[float]]  # rows and columns
    context: int  # px that a patch reads beyond its weights
    fade: float = 1.0  # of the spacing: neighbours fade into each other over this

    @classmethod
    def for_inverse(cls, fields: Sequence[Field], size: int, most: float = math.inf) -> "Patchwise":
        """Lay patches at the middles of equal cells, for kernels of this `size`.

        A cell is two kernels wide, or wider to leave at `most` so many along the shorter side.
        """
        spacing = max(2 * size, 2 * LEAST_SIZE, min(fields[0].shape) / most)

        def middles(length: int) -> list[float]:
            return centres(length, max(1, round(length / spacing))).tolist()

        rows, columns = fields[0].shape
        return cls(fields, (middles(rows), middles(columns)), size // 2, 1 / 2)

    def apply(self, function: PerPatch, like: Tensor, tile: Window | None = None) -> Tensor:
        """Blend the patches within `tile` of `like` (B, ..., H, W). Tiles share a grid, and no seam."""
        shape = self.fields[0].shape
        tile = tile or (slice(0, shape[0]), slice(0, shape[1]))
        down, across = (
            [
                span
                for span in _spans(length, places, self.fade, self.context, like)
                if span.pixels.stop > own.start and span.pixels.start < own.stop
            ]
            for length, places, own in zip(shape, self.places, tile, strict=True)
        )
        spans, sums = list(itertools.product(down, across)), None
        count = max(1, BATCH_VALUES // like[..., down[0].pixels, across[0].pixels].numel())
        for some in (spans[start : start + count] for start in range(0, len(spans), count)):
            windows = [(y.pixels, x.pixels) for y, x in some]
            patches = function(windows, self._kernels(some, like)).split(len(like), -4)
            for pair, patch in zip(some, patches, strict=True):
                if sums is None:
                    sums = patch.new_zeros(*patch.shape[:-2], *like[..., *tile].shape[-2:])
                (from_y, to_y, upright), (from_x, to_x, level) = map(_overlap, pair, tile)
                sums[..., to_y, to_x] += patch[..., from_y, from_x] * (upright[:, None] * level)
        assert sums is not None
        return sums

    def _kernels(self, spans: list[tuple[_Span, _Span]], like: Tensor) -> Tensor:
        rows, columns = [y.place for y, _ in spans], [x.place for _, x in spans]
        each = [field.render(rows, columns).to(like) for field in self.fields]
        height, width = (max(kernels.shape[dim] for kernels in each) for dim in (-2, -1))
        each = [ops.centred_on(kernels, (height, width)) for kernels in each]
        return torch.stack(each, 1).expand(-1, len(like), -1, -1).flatten(0, 1)[:, None]
