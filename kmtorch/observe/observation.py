"""Frames, with what is known of their pixels."""

from collections.abc import Callable, Sequence
from enum import Flag
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kmtorch.kernels.mixture import Mixture
from kmtorch.observe.repair import mended, scaled
from kmtorch.observe.statistics import Statistics
from kmtorch.ops import trees

Record = TypeVar("Record", bound=tuple[Any, ...])


def rows_of(record: Record, rows: Sequence[int] | Tensor) -> Record:
    """Return these `rows` of every tensor in a named tuple, and in the tuples within it."""
    # A list would be uploaded anew for every tensor.
    index = cache(lambda device: torch.as_tensor(rows, device=device))

    def pick(part: Any) -> Any:
        if isinstance(part, Mixture):
            return part[index(part.halo.device)]  # type: ignore[index]
        return part[index(part.device)] if isinstance(part, Tensor) else part

    picked: Record = trees.mapped(pick, record)
    return picked


class Cause(Flag):
    """Why the blur model does not describe a pixel. Each is one bit of the mask."""

    MISSING = 1  # it has no value
    OVERLAY = 2  # it was drawn or filled in after the blur, and comes back as it was
    DEFECT = 4  # it is hot or dead, and is predicted from its neighbours
    HIGHLIGHT = 8  # it lies on or beside a small clipped light, which is restored as a layer
    CLASSES = 16  # one of its bands holds a code, which comes back as it was
    COMB = 32  # its scan line is offset from the next, and the difference comes back as it was


class Observation(NamedTuple):
    """Frames, their statistics, and the one mask of the pixels that the blur model does not describe.

    A pixel that is missing or under an overlay is NaN in the frames, which every step carries along.
    A layer fills its gaps first, and marks them as missing.
    """

    frames: Tensor  # (B, T, C, H, W), in the input's units
    stats: Statistics
    mask: Tensor | None = None  # bits of `Cause`, in the frames' shape; None if there are none
    causes: Cause = Cause(0)  # those of the batch, so that a step is skipped without a wait

    def marked(self, cause: Cause) -> Tensor | None:
        """Return the pixels that have this cause, or None if the batch has no such pixel."""
        return (
            None if self.mask is None or cause not in self.causes else self.mask & cause.value > 0
        )

    def with_cause(self, cause: Cause, pixels: Tensor | None) -> "Observation":
        """Return it with these `pixels` added to the mask."""
        if pixels is None:
            return self
        bits = pixels.expand_as(self.frames).to(torch.uint8) * cause.value
        mask = bits if self.mask is None else self.mask | bits
        return self._replace(mask=mask, causes=self.causes | cause)

    def picture_of_mask(self) -> Tensor:
        """Return the bits (B, H, W) of the causes that each pixel has in any frame or channel."""
        bits = (~self.frames.isfinite()).flatten(1, 2).any(1).to(torch.uint8)
        for cause in self.causes:
            assert self.mask is not None
            own = (self.mask & cause.value).flatten(1, 2).amax(1)
            bits = (bits.masked_fill(own > 0, 0) if cause is Cause.OVERLAY else bits) | own
        return bits

    def each(self, cut: Callable[[Tensor], Tensor]) -> "Observation":
        """Return it with `cut` applied to the frames and the mask alike."""
        return self._replace(
            frames=cut(self.frames), mask=None if self.mask is None else cut(self.mask)
        )

    def window(self, down: slice, across: slice) -> "Observation":
        return self.each(lambda part: part[..., down, across])

    def windows(self, listed: Sequence[tuple[slice, slice]], dim: int) -> "Observation":
        """Return these windows, joined along `dim`."""
        return self.each(lambda part: torch.cat([part[..., y, x] for y, x in listed], dim))

    def frame(self, index: int) -> "Observation":
        return self.each(lambda part: part[:, index : index + 1])

    def values(self) -> tuple[Tensor, Tensor]:
        """Return the frames on the 0-1 scale with no gaps, and 1 or 0 for which pixels count."""
        values, known = mended(*scaled(self.frames, self.stats), self.marked(Cause.DEFECT))
        missing = self.marked(Cause.MISSING)
        return values, known if missing is None else known.masked_fill(missing, 0)
