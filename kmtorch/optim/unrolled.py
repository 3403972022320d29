"""A fixed number of gradient steps, every one of which autograd records."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Positive, Steps
from kmtorch.ops import dot
from kmtorch.optim.batched import Outcome
from kmtorch.optim.drivers import Optimizer
from kmtorch.optim.implicit import own_saved_tensors
from kmtorch.optim.short import Energy

TINY = 1e-6  # of an energy whose scale is 1; below it, float32 holds only rounding


@dataclass(frozen=True)
class Unrolled(Optimizer):
    """Conjugate gradients of Fletcher and Reeves, with a parabola in place of the line search.

    A trial t along the direction gives the fall s = -gᵀt and the bend c = E(x + t) - E(x) + s. Then

        x ← x + t · s / (2c + s / 2)

    which is near the parabola's minimum, and at most twice the trial. No step is tested or refused,
    so the result is a continuous function of the energy.
    """

    steps: Steps = 3
    length: Positive = 0.3  # the trial's, at most
    _factors: Tensor | None = None  # (steps,), on each step

    def descend(self, energy: Energy, start: Tensor) -> tuple[Tensor, Tensor]:
        record, point = torch.is_grad_enabled(), start
        direction, before = torch.zeros_like(start), torch.ones_like(start[:, :1])
        for step in range(self.steps):
            with torch.enable_grad(), own_saved_tensors():
                at = point if point.requires_grad else point.detach().requires_grad_()
                value = energy(at)
                slope = torch.autograd.grad(value.sum(), at, create_graph=record)[0]
            steepness = dot(slope, slope) + TINY
            direction = direction * (steepness / before).tanh() - slope
            trial = direction * (1 + dot(direction, direction) / self.length**2).rsqrt()
            fall, before = -dot(slope, trial), steepness
            bend = (energy(point + trial) - value)[:, None] + fall
            share = fall / (2 * bend.relu() + fall.abs() / 2 + TINY)
            point = point + trial * share * (1 if self._factors is None else self._factors[step])
        failed = ~point.isfinite().all(1)
        return start.where(failed[:, None], point), failed * int(Outcome.NON_FINITE)
