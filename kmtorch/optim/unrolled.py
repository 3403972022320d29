"""A fixed number of gradient steps, every one of which autograd records."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.constants import Positive, Share, Steps
from kmtorch.ops import dot
from kmtorch.optim.batched import Outcome
from kmtorch.optim.drivers import Optimizer
from kmtorch.optim.implicit import own_saved_tensors
from kmtorch.optim.short import Energy


@dataclass(frozen=True)
class Unrolled(Optimizer):
    """v ← momentum·v - length·g / √(1 + ‖g‖²);  x ← x + v, for the gradient g.

    No step is tested or refused, so the result is a smooth function of the energy and the lengths.
    """

    steps: Steps = 4
    length: Positive = 0.5
    momentum: Share = 0.6
    _factors: Tensor | None = None  # (steps,), on each step's length

    def descend(self, energy: Energy, start: Tensor) -> tuple[Tensor, Tensor]:
        record, point, pace = torch.is_grad_enabled(), start, torch.zeros_like(start)
        for step in range(self.steps):
            with torch.enable_grad(), own_saved_tensors():
                at = point if point.requires_grad else point.detach().requires_grad_()
                slope = torch.autograd.grad(energy(at).sum(), at, create_graph=record)[0]
            length = self.length * (1 if self._factors is None else self._factors[step])
            pace = self.momentum * pace - length * slope * (1 + dot(slope, slope)).rsqrt()
            point = point + pace
        failed = ~point.isfinite().all(1)
        return start.where(failed[:, None], point), failed * int(Outcome.NON_FINITE)
