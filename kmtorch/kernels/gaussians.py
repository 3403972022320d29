"""Gaussians, and their pixels. x points right and y up, as in the paper."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.ops.quadratic import Quadratic

LOWEST_EXPONENT = -40.0  # keeps exp, and squares of its result, out of the slow denormal range


class Gaussians(NamedTuple):
    """The components of mixtures. Each entry is (..., N).

    Attributes:
        log_mass: The logarithm of a component's light.
        x: Its centre, in pixels to the right.
        y: Its centre, in pixels up.
        xx: Its variance along x.
        xy: Its covariance.
        yy: Its variance along y.
    """

    log_mass: Tensor
    x: Tensor
    y: Tensor
    xx: Tensor
    xy: Tensor
    yy: Tensor


@ops.table
def monomials(size: int, like: Tensor) -> Tensor:
    """Return 1, x, y, x², xy and y² at every pixel, as (6, size²)."""
    axis = torch.arange(size, device=like.device, dtype=like.dtype) - size // 2
    x, y = axis.repeat(size), -axis[:, None].expand(size, size).flatten()
    return torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y])


def _numerators(*moments: Any) -> list[Any]:
    """Return the terms of the log density, log_mass - log(2π√det) - (p - μ)ᵀ adj(Σ) (p - μ) / 2det."""
    log_mass, x, y, xx, xy, yy, x2, cross, y2, one = moments
    constant = xy * cross - (yy * x2 + xx * y2) / 2
    linear = yy * x - xy * y, xx * y - xy * x
    squares = -one * yy / 2, one * xy, -one * xx / 2
    level = one * (log_mass - math.log(2 * math.pi) * one)
    return [constant, *linear, *squares, xx * yy - xy * xy, level, (xx + yy) ** 2]


_NUMERATORS = Quadratic(10, _numerators)


class Densities:
    """Gaussians (R, N) are drawn as exponentials of polynomials in x and y, in few operations.

    Their `moments` (R, N, 10) are the entries of `Gaussians`, then x², xy, y² and 1.
    """

    def __init__(self, moments: Tensor, gaussians: Gaussians | None = None) -> None:
        self._moments, self._gaussians = moments, gaussians
        parts = _NUMERATORS(moments).split([6, 1, 1, 1], -1)
        self._terms, self._determinant, self._level, self._squared_trace = parts

    @classmethod
    def of(cls, gaussians: Gaussians) -> "Densities":
        x, y = gaussians.x, gaussians.y
        moments = torch.stack([*gaussians, x * x, x * y, y * y, torch.ones_like(x)], -1)
        return cls(moments, gaussians)

    @property
    def gaussians(self) -> Gaussians:
        return self._gaussians or Gaussians(*self._moments[..., :6].unbind(-1))

    @property
    def elongation(self) -> Tensor:
        """The elongation is tr²Σ / det Σ, which is 4 for a circle."""
        return (self._squared_trace / self._determinant).squeeze(-1)

    def exponents(self, grid: Tensor) -> Tensor:
        """Return every component's logarithm (R, N, size²) at the pixels of `grid`."""
        level = torch.add(self._level, self._determinant.log(), alpha=-0.5)
        return ops.matmul(self._terms / self._determinant + functional.pad(level, (0, 5)), grid)

    def draw(self, grid: Tensor) -> Tensor:
        """Return the sum (R, size²) of the components, which is not normalised."""
        logs = self.exponents(grid)
        if torch.compiler.is_compiling():
            return logs.clamp_min(LOWEST_EXPONENT).exp().sum(1)
        logs.detach().clamp_min_(LOWEST_EXPONENT)  # unrecorded: the gradient there is negligible
        return logs.exp_().sum(1)


def to_kernel(gaussians: Gaussians, size: int) -> Tensor:
    """Draw unit-sum kernels (..., size, size), which are finite even for components off the grid.

    It runs inside users' networks, so it has no matrix product for TF32 or autocast to round.
    """
    log_mass, x, y, xx, xy, yy = (part[..., None, None] for part in gaussians)
    axis = torch.arange(size, device=x.device, dtype=x.dtype) - size // 2
    right, up, determinant = axis - x, -axis[:, None] - y, xx * yy - xy * xy
    across = log_mass - 0.5 * (determinant.log() + right * right / xx)
    logs = across - (0.5 * xx / determinant) * (up - right * (xy / xx)).square()
    peak = logs.detach().amax((-3, -2, -1), keepdim=True)
    kernel = (logs - peak).clamp_min(LOWEST_EXPONENT).exp().sum(-3)
    return kernel / ops.total(kernel)
