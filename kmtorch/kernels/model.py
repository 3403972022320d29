"""What the loop needs of a kernel model. Rows are images × frames; kernels are (R, h, h)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.kernels.family import Start
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.mixture import Mixture, with_halo
from kmtorch.kernels.penalties import Regulariser
from kmtorch.ops import Shape
from kmtorch.optim.short import Curvature


class Energy(NamedTuple):
    """What one kernel step minimises."""

    data: Misfit  # with the penalties' quadratic pieces
    penalties: Sequence[Regulariser] = ()
    fineness: float = 0.0  # share of the pyramid that lies below; 0 without one
    lines: Tensor | None = None  # (R, 3): see `along_lines`
    memory: Curvature | None = None  # the rounds of a level share it


class KernelModel(ABC):
    """How a kernel is parametrised, and fitted."""

    @abstractmethod
    def first(self, start: Start, like: Tensor) -> Tensor:
        """Return the first state of one row."""

    @abstractmethod
    def imitation(self, given: Tensor | Mixture, size: int, zoom: float, fineness: float) -> Tensor:
        """Return the states nearest to R given kernels times `zoom`, on a level with this grid."""

    @abstractmethod
    def pixels(self, kernel: Kernel) -> Tensor:
        """Draw the unit-sum kernels, without the halo."""

    @abstractmethod
    def fit(self, kernel: Kernel, energy: Energy) -> Kernel:
        """Take one kernel step."""

    @abstractmethod
    def enlarged(self, kernel: Kernel, factor: float, size: int, fineness: float) -> Tensor:
        """Return the state on the next level. `fineness` is 1 at the finest."""

    @abstractmethod
    def shifted(self, kernel: Kernel, offset: Tensor) -> Tensor:
        """Return the state, moved by (R, 2) pixels right and up."""

    def like(self, given: Tensor | Mixture, kernel: Kernel) -> Kernel:
        """Return the kernels nearest to the `given` ones, in the form of `kernel`."""
        state = self.imitation(given, kernel.size, 1.0, 1.0)
        halo = given.halo[:, None] if isinstance(given, Mixture) else 0 * kernel.halo
        return replace(kernel, state=state, halo=halo)

    def finished(self, kernel: Kernel, samples: Tensor) -> Tensor:
        """Return the state at the top of the pyramid, for a fit to so many `samples` (R, 1)."""
        return kernel.state

    def wings(self, size: int, shape: Shape, like: Tensor, zoom: float) -> Tensor | None:
        """Return the transfer function of a halo, if the model has one."""
        return None

    def mixture(self, kernel: Kernel) -> Mixture | None:
        return None


@dataclass(frozen=True, eq=False)
class Kernel:
    """The loop's unknown. Every step returns a new one."""

    model: KernelModel
    state: Tensor  # the model's parameters
    halo: Tensor  # (R, 1), its share of the light
    sky: Tensor  # (R, 1): 1 for an object on a dark sky, 0 for a photograph
    failed: Tensor  # (R,): the last fit met non-finite values
    size: int
    frames: int

    @cached_property
    def pixels(self) -> Tensor:
        return self.model.pixels(self)

    @property
    def whole(self) -> Tensor:
        """The whole kernel includes the part of the halo that falls on the grid."""
        return with_halo(self.pixels, self.halo[..., None], self.size)

    def fit(self, energy: Energy) -> Kernel:
        return self.model.fit(self, energy)

    def enlarged(self, factor: float, size: int, fineness: float) -> Kernel:
        return replace(self, state=self.model.enlarged(self, factor, size, fineness), size=size)

    def on_grid(self, size: int) -> Kernel:
        """Return the same blur on a larger grid."""
        return self if size == self.size else self.enlarged(1.0, size, 0.0)

    def shifted(self, offset: Tensor) -> Kernel:
        return replace(self, state=self.model.shifted(self, offset))

    def finished(self, samples: Tensor) -> Kernel:
        return replace(self, state=self.model.finished(self, samples))

    def rows(self, rows: Tensor) -> Kernel:
        return self._with(part[rows] for part in self._rows())

    def joined(self, other: Kernel) -> Kernel:
        """Return it with the rows of `other` after its own."""
        return self._with(map(torch.cat, zip(self._rows(), other._rows(), strict=True)))

    def _rows(self) -> tuple[Tensor, ...]:
        return self.state, self.halo, self.sky, self.failed

    def _with(self, parts: Iterable[Tensor]) -> Kernel:
        state, halo, sky, failed = parts
        return replace(self, state=state, halo=halo, sky=sky, failed=failed)

    def where(self, images: Tensor, other: Kernel) -> Kernel:
        """Return this kernel for the `images` (B,) that are marked, and `other` for the rest."""
        rows = images.repeat_interleave(self.frames)
        state = self.state.where(rows[:, None, None], other.state)
        return replace(self, state=state, halo=self.halo.where(rows[:, None], other.halo))
