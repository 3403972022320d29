"""From any family's raw parameters to pixels."""

import torch
from torch import Tensor

from kmtorch.config import registry
from kmtorch.config.checks import odd
from kmtorch.kernels.gaussians import to_kernel

# Built once, since torch.compile cannot trace the registry's import.
_BUILT_IN = {name: registry.build(registry.FAMILIES, "family", name) for name in registry.FAMILIES}


def render(parameters: Tensor, kernel_size: int = 31, family: str = "full") -> Tensor:
    """Draw mixtures from their raw parameters, differentiably.

    Any real values are valid, so a network can predict them. The last dimension holds:

    - for "simple", σ;
    - for "scale", σx and σy;
    - for "center", σx, σy, μx and μy;
    - for "rotation", those four and θ;
    - for "full", the log weight, μx, μy, a, b and c. The covariance is LLᵀ + 0.2 I, where L has the
      rows (a, 0) and (b, c).

    Args:
        parameters: (..., N, P), for N components of P parameters. Lengths are in pixels, with x to
            the right and y up.
        kernel_size: The side h of the grid, which is odd.
        family: One of the names above.

    Returns:
        Kernels (..., h, h), each with unit sum.

    Raises:
        ValueError: If P does not fit the family, or the size is not odd.

    Examples:
        >>> kmtorch.render(torch.tensor([[2.0, 1.0]]), 15, "scale").shape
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
