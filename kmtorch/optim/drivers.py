"""Minimise a per-row energy with the chosen optimiser; gradients come from autograd alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.optim.batched import Outcome, minimise

Energy = Callable[[Tensor], Tensor]
NEWTON_STEPS = 3  # each squares the error of a point near the optimum


def descend(energy: Energy, start: Tensor, optimizer: str, steps: int) -> tuple[Tensor, Tensor]:
    """The best point (R, P) after at most `steps` steps, and each row's `Outcome`."""

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = energy(point)
            return value.detach(), torch.autograd.grad(value.sum(), point)[0]

    if optimizer == "torch_lbfgs":
        return _stock(energy, start, steps)
    # A quasi-Newton step is mostly accepted at once; a conjugate one needs two or three trials.
    budget = steps + steps // 4 + 1 if optimizer == "lbfgs" else 3 * steps + 2
    found = minimise(
        evaluate,
        start,
        method=optimizer,
        max_iter=steps,
        max_eval=max(budget, steps + 2),
        tolerance=0,
        history_size=min(steps, 8),
    )
    return found.point, found.outcome


def _stock(energy: Energy, start: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`torch.optim.LBFGS` knows one problem only, so the rows take turns."""

    def solve(row: int) -> Tensor:
        point = start[row].clone().requires_grad_()
        optimizer = torch.optim.LBFGS(
            [point],
            max_iter=steps,
            max_eval=3 * steps + 2,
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


def settle(energy: Energy, point: Tensor) -> Tensor:
    """Polish a near-optimum by Newton steps, and attach its derivative by implicit differentiation.

    At an optimum, one more Newton step with a constant Hessian does not move the point, but its
    derivative in whatever `energy` depends on is exactly the optimum's.
    """
    recording = torch.is_grad_enabled()

    def slope_at(at: Tensor, graph: bool) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            at = at.detach().requires_grad_()
            return at, torch.autograd.grad(energy(at).sum(), at, create_graph=graph)[0]

    identity = torch.eye(point.shape[1], device=point.device, dtype=point.dtype)
    probes = identity[:, None].expand(-1, len(point), -1)
    for _ in range(NEWTON_STEPS):
        point, slope = slope_at(point, True)
        (hessian,) = torch.autograd.grad(slope, point, probes, is_grads_batched=True)
        factor, failures = torch.linalg.cholesky_ex(hessian.transpose(0, 1))
        convex = (failures == 0)[:, None]
        factor = factor.where(convex[..., None], identity)
        point, slope = point.detach(), slope.detach()
        moved = point - torch.cholesky_solve(slope[..., None], factor)[..., 0]
        better = slope_at(moved, False)[1].norm(dim=1) < slope.norm(dim=1)
        point = moved.where(convex & better[:, None], point)
    if not recording:
        return point
    slope = slope_at(point, True)[1]
    step = torch.cholesky_solve((slope - slope.detach())[..., None], factor)[..., 0]
    return point - step.where(convex, 0)
