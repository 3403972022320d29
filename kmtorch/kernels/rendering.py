"""From any family's raw parameters to pixels."""

import torch
from torch import Tensor

from kmtorch import registry
from kmtorch.checks import odd
from kmtorch.kernels.gaussians import to_kernel

# Built once, since torch.compile cannot trace the registry's import.
_BUILT_IN = {name: registry.build(registry.FAMILIES, "family", name) for name in registry.FAMILIES}


def render(parameters: Tensor, kernel_size: int = 31, family: str = "full") -> Tensor:
    """Render mixtures (..., N, P) to unit-sum kernels (..., h, h), differentiably.

    Any real values are valid, so a network can predict them. The last dimension holds:

    - "simple": σ. "scale": σx, σy. "center": σx, σy, μx, μy. "rotation": those and θ.
    - "full": log weight, μx, μy, a, b, c. The covariance is LLᵀ + 0.2 I, L = [[a, 0], [b, c]].

    >>> render(torch.tensor([[2.0, 1.0]]), 15, "scale").shape
    torch.Size([15, 15])
    """
    built = isinstance(family, str) and isinstance(registry.FAMILIES.get(family), str)
    kind = _BUILT_IN[family] if built else registry.build(registry.FAMILIES, "family", family)
    names = list(kind.roles)
    if not isinstance(parameters, Tensor) or not parameters.is_floating_point():
        raise TypeError("parameters must be a floating-point tensor")
    if parameters.ndim < 2 or parameters.shape[-1] != len(names) or not parameters.shape[-2]:
        raise ValueError(
            f"parameters of family {family!r} must have shape (..., N, {len(names)}) for "
            f"{', '.join(names)}; got {tuple(parameters.shape)}"
        )
    exact = parameters.to(torch.promote_types(parameters.dtype, torch.float32))
    return to_kernel(kind.gaussians(exact), odd("kernel_size", kernel_size))
