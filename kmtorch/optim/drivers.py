"""Optimisers as parts. Each minimises a per-row energy, whose gradient comes from autograd."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from kmtorch.config.constants import Steps
from kmtorch.optim import short
from kmtorch.optim.batched import HISTORY, Outcome, minimise
from kmtorch.optim.short import Curvature, Energy, with_gradient


class Problem(Protocol):
    """An energy (R, P) -> (R,), which may itself depend on tensors with a history."""

    @property
    def requires_grad(self) -> bool: ...

    def __call__(self, point: Tensor, /) -> Tensor: ...

    def detached(self) -> "Problem": ...


@dataclass(frozen=True)
class Optimizer(ABC):
    steps: Steps = 6

    def __call__(self, problem: Problem, start: Tensor) -> tuple[Tensor, Tensor]:
        return self.descend(problem, start)

    def resumed(self, memory: Curvature | None) -> "Optimizer":
        """Return the optimiser for one of a series of fits, which may share a `memory`."""
        return self

    @abstractmethod
    def descend(self, energy: Energy, start: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best point (R, P) after at most `steps` steps, and each row's `Outcome`."""


def _batched(
    energy: Energy, start: Tensor, rule: str, steps: int, evaluations: int, history: int = 1
) -> tuple[Tensor, Tensor]:
    limits = {"max_iter": steps, "max_eval": evaluations, "history_size": history}
    found = minimise(partial(with_gradient, energy), start, method=rule, tolerance=0, **limits)
    return found.point, found.outcome


@dataclass(frozen=True)
class QuasiNewtonSteps(Optimizer):
    """L-BFGS. Its first trial along a line is mostly accepted, so by default it makes no other."""

    line_search: bool = False  # a strong Wolfe search, for fits that have to converge
    # The curvature carries over to a level's next round. Steps get further, and so does rounding.
    remembers: bool = False
    _memory: Curvature | None = field(default=None, compare=False)

    def resumed(self, memory: Curvature | None) -> Optimizer:
        return replace(self, _memory=memory) if self.remembers else self

    def descend(self, energy: Energy, start: Tensor) -> tuple[Tensor, Tensor]:
        if self.line_search:
            evaluations = self.steps + self.steps // 4 + 1
            return _batched(energy, start, "lbfgs", self.steps, evaluations, HISTORY)
        memory = [] if self._memory is None else self._memory
        point, failed = short.descend(energy, start, self.steps, memory)
        return point, failed * int(Outcome.NON_FINITE)


@dataclass(frozen=True)
class ConjugateSteps(Optimizer):
    """Polak-Ribière conjugate gradients, which need two or three trials along each line."""

    def descend(self, energy: Energy, start: Tensor) -> tuple[Tensor, Tensor]:
        return _batched(energy, start, "cg", self.steps, 3 * self.steps + 2)


@dataclass(frozen=True)
class TorchSteps(Optimizer):
    """The rows take turns under `torch.optim.LBFGS`, which knows only one problem."""

    def descend(self, energy: Energy, start: Tensor) -> tuple[Tensor, Tensor]:
        def solve(row: int) -> Tensor:
            point = start[row].clone().requires_grad_()
            optimizer = torch.optim.LBFGS(
                [point],
                max_iter=self.steps,
                max_eval=3 * self.steps + 2,
                tolerance_grad=0,
                tolerance_change=1e-14,
                line_search_fn="strong_wolfe",
            )

            def closure() -> Tensor:
                value = energy(point.expand_as(start))[row]
                (point.grad,) = torch.autograd.grad(value, point)
                return value.detach()

            optimizer.step(closure)
            return point.detach()

        points = torch.stack([solve(row) for row in range(len(start))])
        failed = ~points.isfinite().all(1)
        return start.where(failed[:, None], points), failed * int(Outcome.NON_FINITE)
