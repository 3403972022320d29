"""Frames, with what is known of their pixels."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kmtorch.kernels.mixture import Mixture
from kmtorch.observe.repair import mended, scaled
from kmtorch.observe.statistics import Statistics

Record = TypeVar("Record", bound=tuple[Any, ...])


def rows_of(record: Record, rows: Sequence[int] | Tensor) -> Record:
    """Some images of a named tuple of batches, or of more such tuples."""
    # A list would be uploaded anew for every tensor.
    index = cache(lambda device: torch.as_tensor(rows, device=device))

    def pick(part: Any) -> Any:
        if hasattr(part, "_fields"):
            return type(part)(*map(pick, part))
        if isinstance(part, Mixture):
            return part[index(part.halo.device)]  # type: ignore[index]
        return part[index(part.device)] if isinstance(part, Tensor) else part

    picked: Record = pick(record)
    return picked


class Observation(NamedTuple):
    """The masks have the frames' shape, and are None where nothing was looked for or found."""

    frames: Tensor  # (B, T, C, H, W), in the input's units
    stats: Statistics
    hot: Tensor | None
    covered: Tensor | None  # by highlights

    def window(self, down: slice, across: slice) -> "Observation":
        return self._cut((..., down, across))

    def frame(self, index: int) -> "Observation":
        return self._cut((slice(None), slice(index, index + 1)))

    def _cut(self, index: tuple[Any, ...]) -> "Observation":
        frames, hot, covered = (
            None if part is None else part[index] for part in (self.frames, self.hot, self.covered)
        )
        assert frames is not None
        return Observation(frames, self.stats, hot, covered)

    @classmethod
    def joined(cls, parts: Sequence["Observation"], dim: int, stats: Statistics) -> "Observation":
        """Windows of one `Observation`, along `dim`."""
        columns: Any = zip(*((part.frames, part.hot, part.covered) for part in parts), strict=True)
        frames, hot, covered = (None if c[0] is None else torch.cat(c, dim) for c in columns)
        assert frames is not None
        return cls(frames, stats, hot, covered)

    def values(self) -> tuple[Tensor, Tensor]:
        """The frames on the 0-1 scale with no gaps, and 1 or 0 for which pixels count."""
        return mended(*scaled(self.frames, self.stats), self.hot)
