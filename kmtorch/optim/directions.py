"""Search directions. Rows are separate problems, and only those marked `moved` are updated."""

from typing import Protocol

import torch
from torch import Tensor

from kmtorch.ops import dot


class Direction(Protocol):
    def advance(
        self, moved: Tensor, step: Tensor, old_gradient: Tensor, gradient: Tensor, old: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the next direction (B, P) and its first trial length (B, 1), after a `step`."""


def quasi_newton(pairs: Tensor, scale: Tensor, gradient: Tensor) -> Tensor:
    """Return the L-BFGS direction, by the compact form of Byrd, Nocedal and Schnabel (1994).

    Unlike the two-loop recursion, its operation count does not grow with the history. `pairs`
    (B, m, 2, P) holds steps and changes of the gradient, with unit curvature or all zero.
    """
    steps, changes = pairs.unbind(2)
    # Not a matrix product, which TF32 would round in the public optimisers.
    inner = (steps[:, :, None] * changes[:, None]).sum(-1)
    first = torch.linalg.solve_triangular(
        inner, dot(steps, gradient[:, None]), upper=True, unitriangular=True
    )
    middle = ((changes * first).sum(1) - gradient) * scale
    second = torch.linalg.solve_triangular(
        inner.mT, first + dot(changes, middle[:, None]), upper=False, unitriangular=True
    )
    return middle - (steps * second).sum(1)


class QuasiNewton:
    def __init__(self, like: Tensor, history_size: int) -> None:
        rows, size = like.shape
        self.pairs = like.new_zeros(rows, history_size, 2, size)
        self.scale = like.new_ones(rows, 1)
        self.unit = like.new_ones(rows, 1)

    def advance(
        self, moved: Tensor, step: Tensor, old_gradient: Tensor, gradient: Tensor, old: Tensor
    ) -> tuple[Tensor, Tensor]:
        change = gradient - old_gradient
        curvature = dot(step, change)
        keep = moved & (curvature > 0)
        pair = torch.stack([step, change], 1) * curvature.rsqrt()[..., None]
        shifted = torch.cat([self.pairs[:, 1:], pair[:, None]], 1)
        self.pairs = torch.where(keep[..., None, None], shifted, self.pairs)
        self.scale = torch.where(keep, curvature / dot(change, change), self.scale)

        return quasi_newton(self.pairs, self.scale, gradient), self.unit


class PolakRibiere:
    """Nonlinear conjugate gradients, restarted whenever the coefficient turns negative."""

    def advance(
        self, moved: Tensor, step: Tensor, old_gradient: Tensor, gradient: Tensor, old: Tensor
    ) -> tuple[Tensor, Tensor]:
        beta = dot(gradient, gradient - old_gradient) / dot(old_gradient, old_gradient)
        direction = beta.clamp_min(0) * old - gradient
        direction = torch.where(dot(direction, gradient) < 0, direction, -gradient)
        # Expect the same first-order decrease as the last step gave.
        return direction, dot(step, old_gradient) / dot(direction, gradient)
