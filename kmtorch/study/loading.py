"""A case's files, as tensors on the host."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from kmtorch import io
from kmtorch.io.transfer import holds_display_values
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture
from kmtorch.study.sets import Scoring

FIELD_CELLS = 12
THREADS = 4  # that read, draw and write beside the solver
T = TypeVar("T")
U = TypeVar("U")


class Sample(NamedTuple):
    """A row of a set, and for a burst the blurred frames of the rows after it."""

    name: str
    blurred: Path
    sharp: Path
    kernel: Path | None
    more: tuple[Path, ...] = ()
    scoring: Scoring = Scoring()


class Loaded(NamedTuple):
    frames: Tensor  # (T, C, H, W)
    stored: np.dtype[Any]
    sharp: Tensor
    kernel: Tensor | None  # (h, w), or a grid of them
    encoded: bool | None  # whether it holds display values, if its tags say
    scoring: Scoring

    @property
    def kind(self) -> tuple[object, ...]:
        """What cases have in common that can share a batch."""
        return self.frames.shape, self.stored, self.sharp.dtype, self.encoded, self.scoring


def load(sample: Sample) -> Loaded:
    paths, sharp = (sample.blurred, *sample.more), io.read(sample.sharp)._counted()
    pictures = [io.read(path) for path in paths]
    for path, picture in zip(paths, pictures, strict=True):
        if len(picture.pixels) != 1 or picture.pixels.shape != sharp.shape:
            raise ValueError(
                f"{path} is {tuple(picture.pixels.shape)} and {sample.sharp} is "
                f"{tuple(sharp.shape)}; they must be single images of one shape"
            )
    kernel = io.read_kernel(sample.kernel) if sample.kernel else None
    if isinstance(kernel, Field):
        kernel = kernel.grid(FIELD_CELLS, FIELD_CELLS)
    kernel = kernel.render() if isinstance(kernel, Mixture) else kernel
    frames, first = torch.cat([picture._counted() for picture in pictures]), pictures[0]
    return Loaded(
        frames, first.dtype, sharp[0], kernel, holds_display_values(first), sample.scoring
    )


def ahead(
    pool: Executor, work: Callable[[T], U], items: Iterable[T], count: Callable[[], int]
) -> Iterator[Future[U]]:
    """Yield the work on each item in order, with `count()` more of them under way."""
    begun: deque[Future[U]] = deque()
    for item in items:
        begun.append(pool.submit(work, item))
        while len(begun) > count():
            yield begun.popleft()
    yield from begun
