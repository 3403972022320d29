"""Linear conjugate gradients, per row."""

from collections.abc import Callable

from torch import Tensor


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    start: Tensor,
    steps: int,
    inner: Callable[[Tensor, Tensor], Tensor],
    preconditioner: Tensor | float = 1.0,
) -> Tensor:
    """Solve apply(x) = target; `inner` is the per-row inner product, `preconditioner` a diagonal."""
    solution, residual = start, target - apply(start)
    direction = residual * preconditioner
    size = inner(residual, direction)
    for _ in range(steps):
        image = apply(direction)
        length = size / (inner(direction, image) + 1e-30)
        solution, residual = solution + length * direction, residual - length * image
        scaled = residual * preconditioner
        size, previous = inner(residual, scaled), size
        direction = scaled + size / (previous + 1e-30) * direction
    return solution
