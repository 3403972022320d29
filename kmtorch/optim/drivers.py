"""Minimise a per-row energy with the chosen optimiser; gradients come from autograd alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.optim.batched import Outcome, minimise

Energy = Callable[[Tensor], Tensor]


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
