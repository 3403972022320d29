"""What the blind solver returns."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.kernels.mixture import Mixture
from kmtorch.select.status import Status
from kmtorch.select.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kmtorch.io import Picture

_WHOLE = "left_out", "_origin"  # the fields that have no entry for each image


def _range(values: Tensor | None) -> str:
    ends = () if values is None else values.detach().float().aminmax()
    return " to ".join(dict.fromkeys(f"{float(end):.3g}" for end in ends)) or "None"


class Origin(NamedTuple):
    """What a result needs of its input, to be shown and saved."""

    picture: Picture | None = None
    channel_axis: int | None = None

    def row(self, index: int) -> Origin:
        """Return the origin of one image of a batch that has four axes."""
        axis = self.channel_axis
        axis = None if axis is None else max(axis % 4 - 1, 0)
        return Origin(self.picture and self.picture._select([index], {}), axis)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `deblur` and `deblur_frames` return.

    For a batch, every field has one entry per image, and `result[i]` is the result of image i.

    Attributes:
        image: The restoration, of the input's kind, shape and scale.
        kernel: The point-spread function (h, h), non-negative and with unit sum. It is (T, h, h)
            for frames, and (..., C, h, h) under `per_channel`.
        mixture: The same blur as a `Mixture`, or None for a free-form kernel.
        status: A `Status`, or a tuple of them.
        iterations: The number of rounds that the loop ran.
        history: (rounds, 2): each round's relative change of the kernel and of the image. It is NaN
            once the loop has stopped.
        noise: The noise's standard deviation where the scene is bright.
        shifts: The whole pixels (down, right) by which each frame lay off the result.
        confidence: From 0 to 1: how far the kernel can be trusted.
        field: With `varying=True`, a `Field` or a tuple of them; otherwise None.
        used: Of a burst: the frames that count, sharpest first.
        left_out: Of a burst: each bad frame's number, with its fault. Under `shared`: the same for
            the images that had no part in the fit.
        trace: A `Trace`, or a tuple of them: what was observed, tried and chosen.

    Examples:
        >>> images = kmtorch.simulate.dead_leaves(48).expand(2, -1, -1, -1)
        >>> first = kmtorch.deblur(images, "fast", kernel_size=9)[0]
        >>> tuple(first.image.shape), tuple(first.kernel.shape)
        ((3, 48, 48), (9, 9))
    """

    image: Any
    kernel: Tensor
    mixture: Mixture | None
    status: Any
    iterations: Tensor
    history: Tensor
    noise: Tensor
    shifts: Tensor
    confidence: Any = None
    field: Any = None
    used: tuple[int, ...] | None = None
    left_out: dict[int, str] | None = None
    trace: Any = None
    _origin: Origin = Origin()

    def __getitem__(self, index: int) -> Result:
        if isinstance(self.status, Status):
            raise TypeError("only the result of a batch can be indexed")
        parts = {k: v for k, v in vars(self).items() if v is not None and k not in _WHOLE}
        picked = {name: part[index] for name, part in parts.items()}
        if self._origin.channel_axis in (0, -4):  # then the images lie along the second axis
            picked["image"] = self.image[:, index]
        whole = isinstance(index, slice)
        origin = Origin(None, self._origin.channel_axis) if whole else self._origin.row(index)
        return replace(self, **picked, _origin=origin)

    def __repr__(self) -> str:
        image, single = self.image, isinstance(self.status, Status)
        shape = tuple(image.shape) if hasattr(image, "shape") else image.size
        counts = Counter([self.status] if single else self.status)
        status = ", ".join(f"{'' if single else f'{n} '}{s}" for s, n in counts.items())
        lines = [
            f"image={type(image).__name__} {shape}, kernel={tuple(self.kernel.shape)}",
            f"status={status}, confidence={_range(self.confidence)}, noise={_range(self.noise)}",
        ]
        if self.mixture is not None:
            lines.append(f"mixture={_range(self.mixture.active)} active components")
        if self.used is not None:
            lines.append(f"used={len(self.used)} frames, left_out={len(self.left_out or ())}")
        return "Result(" + ",\n       ".join(lines) + ")"

    def _repr_png_(self) -> bytes:
        from kmtorch.io import display

        return display.png(self)

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the image beside its kernel. Of a batch, the first four are drawn.

        Args:
            figure: A matplotlib figure to draw in. By default pyplot makes a new one.

        Returns:
            The figure.
        """
        from matplotlib import pyplot  # it chooses a window system

        from kmtorch.io import display

        return display.draw(self, figure or pyplot.figure(layout="constrained"))

    def save(
        self, path: str | os.PathLike[str], *, depth: str | None = None, overwrite: bool = False
    ) -> None:
        """Write the image. One that came from a file keeps that file's depth and metadata.

        Args:
            path: Its ending names the format.
            depth: Another depth, such as "uint16" or "float32".
            overwrite: Whether an existing file may be replaced.

        Raises:
            io.FileError: If the file exists, or cannot be written.
        """
        from kmtorch.io import display

        display.save(self, path, depth, overwrite)

    def to(self, device: str | torch.device) -> Result:
        """Return a copy with every tensor on `device`."""
        device = torch.device(device)
        parts: dict[str, Any] = {
            k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)
        }
        if isinstance(self.field, tuple):
            parts["field"] = tuple(field._to(device) for field in self.field)
        elif self.field:
            parts["field"] = self.field._to(device)
        if self.trace:
            each = self.trace if isinstance(self.trace, tuple) else (self.trace,)
            shared = {id(trace._record): trace._record for trace in each}
            records = {key: record.to(device) for key, record in shared.items()}
            moved = tuple(Trace(records[id(trace._record)], trace._row) for trace in each)
            parts["trace"] = moved if isinstance(self.trace, tuple) else moved[0]
        return replace(self, mixture=self.mixture and self.mixture._to(device), **parts)

    def _of_single_frames(self) -> Result:
        """Return it without the dimension T, which is 1."""
        mixture = self.mixture and self.mixture[:, 0]
        return replace(self, kernel=self.kernel[:, 0], mixture=mixture, shifts=self.shifts[:, 0])


def join(results: Sequence[Result], order: Sequence[int] | None = None) -> Result:
    """Join batches into one, in `order`. Kernels and histories are padded to the largest."""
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
    traces = [trace for result in results for trace in result.trace]
    joined, trace = merged([padded(result) for result in results]), tuple(traces[r] for r in rows)
    return replace(joined, mixture=mixture, status=status, field=field, trace=trace)
