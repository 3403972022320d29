"""A minimum that can be differentiated in whatever its energy depends on."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Steps
from kmtorch.ops import cholesky_solve, full_precision
from kmtorch.optim.drivers import Problem, QuasiNewtonSteps
from kmtorch.optim.short import Energy

# The gradient norms that count as zero. Double precision is for checks by finite differences.
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-10}


def own_saved_tensors() -> AbstractContextManager[object]:
    """Keep saved tensors out of a checkpoint, which an inner gradient would otherwise start anew."""
    hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    if hooks is not None and hooks(True) is None:
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def _slope(energy: Energy, point: Tensor, graph: bool = False) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        at = point.detach().requires_grad_()
        return at, torch.autograd.grad(energy(at).sum(), at, create_graph=graph)[0]


def _inverse_hessian(energy: Energy, point: Tensor) -> Tensor:
    """Return the inverse Hessians (R, P, P), with zeros for a row that is at no minimum."""
    at, slope = _slope(energy, point, True)

    def curvature(probe: Tensor) -> Tensor:
        return torch.autograd.grad(slope, at, probe.expand_as(at), retain_graph=True)[0]

    identity = torch.eye(point.shape[1], device=point.device, dtype=point.dtype)
    factor, failures = torch.linalg.cholesky_ex(torch.func.vmap(curvature, out_dims=1)(identity))
    convex = (failures == 0)[:, None, None]
    return cholesky_solve(identity * convex, factor.where(convex, identity))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(-1)


@dataclass(frozen=True)
class Implicit(QuasiNewtonSteps):
    """Minimise an energy to its optimum, and attach that optimum's derivative.

    At an optimum, one more Newton step with a constant Hessian does not move the point, but its
    derivative is exactly the optimum's. So no optimiser step is ever recorded. The optimum must be
    unique, which the kernel step's proximal term sees to.
    """

    steps: Steps = 16  # brings a fit near enough for Newton's method
    line_search: bool = True
    newton_steps: Steps = 4  # with one Hessian, which so near the optimum hardly changes
    attempts: Steps = 6

    def __call__(self, problem: Problem, start: Tensor) -> tuple[Tensor, Tensor]:
        with own_saved_tensors():
            return self._solved(problem, start)

    def _solved(self, problem: Problem, start: Tensor) -> tuple[Tensor, Tensor]:
        # On a twin without history: autograd would walk all earlier rounds at every evaluation.
        frozen, point = problem.detached(), start
        with torch.no_grad(), full_precision():
            for _ in range(self.attempts):
                point, outcome = self.descend(frozen, point)
                inverse, slope = _inverse_hessian(frozen, point), _slope(frozen, point)[1]
                for _ in range(self.newton_steps):
                    moved = point - _times(inverse, slope)
                    new = _slope(frozen, moved)[1]
                    better = (new.norm(dim=1) < slope.norm(dim=1))[:, None]
                    point, slope = moved.where(better, point), new.where(better, slope)
                if not (slope.norm(dim=1) > TOLERANCE[point.dtype]).any():
                    break
            if problem.requires_grad:  # the derivative needs the Hessian of the optimum itself
                inverse = _inverse_hessian(frozen, point)
        if problem.requires_grad:
            slope = _slope(problem, point, True)[1]
            point = point - _times(inverse, slope - slope.detach())
        return point, outcome
