"""Linear conjugate gradients, per row."""

from collections.abc import Callable

from torch import Tensor


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    start: Tensor | None,
    steps: int,
    inner: Callable[[Tensor, Tensor], Tensor],
    preconditioner: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> Tensor:
    """Solve apply(x) = target; `inner` is the per-row inner product."""
    solution, residual = (0 * target, target) if start is None else (start, target - apply(start))
    direction = preconditioner(residual)
    size = inner(residual, direction)
    for _ in range(steps):
        image = apply(direction)
        length = size / (inner(direction, image) + 1e-30)
        solution = solution.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        scaled = preconditioner(residual)
        size, previous = inner(residual, scaled), size
        direction = scaled.addcmul(size / (previous + 1e-30), direction)
    return solution
