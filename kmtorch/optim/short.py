"""L-BFGS that spends no evaluation on a line search, which suits a fit of a few steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.ops import dot
from kmtorch.ops.compiling import compilable, is_wanted
from kmtorch.optim.directions import quasi_newton

Energy = Callable[[Tensor], Tensor]
State = tuple[Tensor, ...]
# What L-BFGS has learnt, for the next fit of a like energy. It is empty at first.
Curvature = list[Tensor]
PAIRS = 6  # of past steps and changes of the gradient
RETREAT = 0.5  # of the next step's length, after a trial that was no better


def with_gradient(energy: Energy, point: Tensor) -> tuple[Tensor, Tensor]:
    if torch.compiler.is_compiling():
        value, back, *_ = torch.func.vjp(energy, point)
        return value, back(torch.ones_like(value))[0]
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = energy(point)
        return value.detach(), torch.autograd.grad(value, point, torch.ones_like(value))[0]


_first = compilable(with_gradient)


def _advanced(
    state: State, step: Tensor, trial: Tensor, value: Tensor, gradient: Tensor
) -> tuple[State, Tensor]:
    """Take in the `trial`, a `step` away from the best point; return the new state and the next step.

    A trial that fails is not taken, but its curvature is, and that shortens the next one.
    """
    point, best, slope, pairs, scale, length = state
    change = (gradient - slope).nan_to_num_(0, 0, 0)
    curvature = dot(step, change)
    unit = curvature.rsqrt().nan_to_num_(0, 0, 0)
    pair = (torch.cat([step, change], 1) * unit).view(len(step), 1, 2, -1)
    pairs = torch.cat([pairs[:, 1:], pair], 1)
    scale = torch.where(unit > 0, curvature / dot(change, change), scale)
    value = value[:, None]
    better = value < best
    point, best = torch.where(better, trial, point), torch.where(better, value, best)
    slope = slope.addcmul(change, better)
    length = (length * RETREAT).masked_fill_(better, 1)
    return (point, best, slope, pairs, scale, length), quasi_newton(pairs, scale, slope) * length


@compilable
def _trial(energy: Energy, state: State, step: Tensor) -> tuple[State, Tensor]:
    trial = state[0] + step
    return _advanced(state, step, trial, *with_gradient(energy, trial))


def descend(energy: Energy, start: Tensor, trials: int, memory: Curvature) -> tuple[Tensor, Tensor]:
    """Return the best point (R, P) after so many trials, and which rows (R,) began non-finite.

    A trial that overflows is only one that was no better. The fit reads its `memory`, and renews it.
    """
    value, slope = _first(energy, start)
    failed = ~(value + slope.sum(1)).isfinite()
    if memory:
        pairs, scale = memory
        step = quasi_newton(pairs, scale, slope)
    else:
        pairs = start.new_zeros(len(start), PAIRS, 2, start.shape[1])
        scale = dot(slope, slope).rsqrt().clamp_max(1)
        step = -scale * slope
    best, length = value[:, None].clone(), torch.ones_like(scale)
    state: State = start, best, slope.clone(), pairs, scale, length
    for _ in range(trials - 1):
        state, step = _trial(energy, state, step)
    point, best, _, pairs, scale, _ = state
    memory[:] = pairs, scale.nan_to_num(1, 1, 1)
    # Nothing follows that needs the last gradient, but compiled it is cheaper than the value alone.
    last = _first(energy, point + step)[0] if is_wanted() else energy(point + step).detach()
    return torch.where(last[:, None] < best, point + step, point), failed
