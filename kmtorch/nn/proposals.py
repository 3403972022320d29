"""A first kernel as a network proposes it. Only its shape is checked, since values would be a wait."""

from typing import Any

from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method
from kmtorch.kernels.full import Full
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture, from_gaussians
from kmtorch.kernels.mixture_model import MixtureKernel


def proposed(initial: Any, method: Method, frames: Tensor) -> Tensor | Mixture:
    """Return a proposed kernel for each of `frames`, with its gradient."""
    count, size = len(frames), method.support.size
    family = method.kernel.family if isinstance(method.kernel, MixtureKernel) else Full()
    if isinstance(initial, Mixture):
        return initial._flat_like(frames)._mapped(lambda part: _for_each(part, count))
    if not isinstance(initial, Tensor) or not initial.is_floating_point():
        raise TypeError(
            f"initial must be a float tensor or a Mixture, got {type(initial).__name__}"
        )
    if initial.shape[:-2] not in ((), initial.shape[:1], (len(initial), 1)) or initial.ndim < 2:
        raise ValueError(
            f"initial must be (B, N, P), (B, h, w) or (B, 1, h, w); got {tuple(initial.shape)}"
        )
    rows = _for_each(initial.reshape(-1, *initial.shape[-2:]).to(frames), count)
    if initial.ndim < 4 and rows.shape[-1] == len(family.roles):
        return from_gaussians(family.gaussians(rows), rows.new_zeros(count), size, family.name)
    kernels = on_grid(rows, size).clamp_min(0) + 1e-12
    return kernels / ops.total(kernels)


def _for_each(rows: Tensor, count: int) -> Tensor:
    if len(rows) not in (1, count):
        raise ValueError(f"initial must be one kernel, or {count} for one each; got {len(rows)}")
    return rows.expand(count, *rows.shape[1:])
