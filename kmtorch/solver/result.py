"""What the blind solver returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.judge.status import Status
from kmtorch.kernels.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Result:
    """For a batch, every field has one entry per image, and `result[i]` is one image's result."""

    image: Any  # of the input's kind, shape and scale
    kernel: Tensor  # (h, h), (B, h, h), or (T, h, h) for frames; under per_channel, (..., C, h, h)
    mixture: Mixture | None  # None for a free-form kernel
    status: Any  # a Status, or a tuple of them
    iterations: Tensor  # rounds of the loop
    history: Tensor  # (rounds, 2): relative change of the kernel and of the image; NaN once stopped
    noise: Tensor  # its standard deviation where the scene is bright
    shifts: Tensor  # whole pixels (down, right) by which each frame lay off the result
    confidence: Any = None  # a tensor from 0 to 1: how far the kernel can be trusted
    field: Any = None  # with `varying`: a Field, or a tuple of them
    used: tuple[int, ...] | None = None  # of a burst: the frames that count, sharpest first
    left_out: dict[int, str] | None = None  # of a burst: each bad frame, with the cause

    def __getitem__(self, index: int) -> Result:
        if isinstance(self.status, Status):
            raise TypeError("only the result of a batch can be indexed")
        parts = {item.name: getattr(self, item.name) for item in fields(self)}
        return replace(self, **{k: part[index] for k, part in parts.items() if part is not None})

    def _of_single_frames(self) -> Result:
        """Without the dimension T, which is 1."""
        mixture = self.mixture and self.mixture[:, 0]
        return replace(self, kernel=self.kernel[:, 0], mixture=mixture, shifts=self.shifts[:, 0])

    def _to(self, device: torch.device) -> Result:
        """For a batch."""
        parts: dict[str, Any] = {
            k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)
        }
        field = self.field and tuple(field._to(device) for field in self.field)
        return replace(
            self, mixture=self.mixture and self.mixture._to(device), field=field, **parts
        )


def join(results: Sequence[Result], order: Sequence[int] | None = None) -> Result:
    """Batches as one, in `order`. Kernels and histories are padded to the largest."""
    if len(results) == 1:
        return results[0]
    size = max(result.kernel.shape[-1] for result in results)
    rounds = max(result.history.shape[1] for result in results)
    statuses = [status for result in results for status in result.status]
    rows = list(range(len(statuses)) if order is None else order)
    index = torch.as_tensor(rows, device=results[0].kernel.device)

    def merged(records: Sequence[Any]) -> Any:
        names = [name for name, value in vars(records[0]).items() if isinstance(value, Tensor)]
        parts = {name: torch.cat([getattr(r, name) for r in records])[index] for name in names}
        return replace(records[0], **parts)

    def padded(result: Result) -> Result:
        kernel = functional.pad(result.kernel, [(size - result.kernel.shape[-1]) // 2] * 4)
        missing = rounds - result.history.shape[1]
        history = functional.pad(result.history, (0, 0, 0, missing), value=torch.nan)
        return replace(result, kernel=kernel, history=history)

    mixture = merged([result.mixture for result in results]) if results[0].mixture else None
    status = tuple(statuses[row] for row in rows)
    each = [field for result in results for field in result.field or ()]
    field = tuple(each[row] for row in rows) if each else None
    joined = merged([padded(result) for result in results])
    return replace(joined, mixture=mixture, status=status, field=field)


def in_order(results: Sequence[Result], rows: Sequence[int]) -> Result:
    """Batches that hold these `rows`, one after the other, as one."""
    return join(results, sorted(range(len(rows)), key=rows.__getitem__))
