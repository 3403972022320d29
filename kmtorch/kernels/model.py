"""What the loop needs of a kernel model. Rows are images × frames; kernels are (R, h, h)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from kmtorch.kernels.family import Start
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.mixture import Mixture, with_halo
from kmtorch.kernels.penalties import Regulariser
from kmtorch.ops import Shape


class Energy(NamedTuple):
    """What one kernel step minimises."""

    data: Misfit  # with the penalties' quadratic pieces
    penalties: Sequence[Regulariser] = ()
    ascent: float = 0.0  # share of the pyramid that lies below; 0 without one


class KernelModel(ABC):
    """How a kernel is parametrised, and fitted."""

    @abstractmethod
    def first(self, start: Start, size: int, like: Tensor) -> Tensor:
        """One row's state."""

    @abstractmethod
    def imitation(self, given: Tensor | Mixture, size: int, zoom: float, ascent: float) -> Tensor:
        """The states nearest to R given kernels times `zoom`, on a level with this grid."""

    @abstractmethod
    def pixels(self, kernel: Kernel) -> Tensor:
        """Unit-sum kernels, without the halo."""

    @abstractmethod
    def fit(self, kernel: Kernel, energy: Energy) -> Kernel:
        """One kernel step."""

    @abstractmethod
    def enlarged(self, kernel: Kernel, factor: float, size: int, ascent: float) -> Tensor:
        """The state on the next level; `ascent` is 1 at the finest."""

    @abstractmethod
    def shifted(self, kernel: Kernel, offset: Tensor) -> Tensor:
        """The state, moved by (R, 2) pixels right and up."""

    def finished(self, kernel: Kernel) -> Tensor:
        """The state, once the pyramid is climbed."""
        return kernel.state

    def wings(self, size: int, shape: Shape, like: Tensor, zoom: float) -> Tensor | None:
        """The transfer function of a halo, if the model has one."""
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
        """With the part of the halo that falls on the grid."""
        return with_halo(self.pixels, self.halo[..., None], self.size)

    def fit(self, energy: Energy) -> Kernel:
        return self.model.fit(self, energy)

    def enlarged(self, factor: float, size: int, ascent: float) -> Kernel:
        return replace(self, state=self.model.enlarged(self, factor, size, ascent), size=size)

    def shifted(self, offset: Tensor) -> Kernel:
        return replace(self, state=self.model.shifted(self, offset))

    def finished(self) -> Kernel:
        return replace(self, state=self.model.finished(self))

    def rows(self, rows: Tensor | list[int]) -> Kernel:
        state, halo, sky, failed = (t[rows] for t in (self.state, self.halo, self.sky, self.failed))
        return replace(self, state=state, halo=halo, sky=sky, failed=failed)

    def with_rows(self, rows: list[int], other: Kernel) -> Kernel:
        state, halo = self.state.clone(), self.halo.clone()
        state[rows], halo[rows] = other.state, other.halo
        return replace(self, state=state, halo=halo)

    def where(self, images: Tensor, other: Kernel) -> Kernel:
        """This kernel for the `images` (B,) that are marked, and `other` for the rest."""
        rows = images.repeat_interleave(self.frames)
        state = self.state.where(rows[:, None, None], other.state)
        return replace(self, state=state, halo=self.halo.where(rows[:, None], other.halo))
