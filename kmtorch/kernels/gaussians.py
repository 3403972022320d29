"""Gaussians, and their pixels. x points right and y up, as in the paper."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.ops.rounding import spare_rows

LOWEST_EXPONENT = -40.0  # keeps exp, and squares of its result, out of the slow denormal range


class Gaussians(NamedTuple):
    """Each entry is (..., N); xx, xy and yy are the covariance."""

    log_mass: Tensor
    x: Tensor
    y: Tensor
    xx: Tensor
    xy: Tensor
    yy: Tensor


def monomials(size: int, like: Tensor) -> Tensor:
    """1, x, y, x², xy, y² at every pixel, (6, size²)."""
    axis = torch.arange(size, device=like.device, dtype=like.dtype) - size // 2
    x, y = axis.repeat(size), -axis[:, None].expand(size, size).flatten()
    return torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y])


def exponents(gaussians: Gaussians, grid: Tensor) -> Tensor:
    """Every component's log density on `grid`, (..., N padded, size²), by one matrix product."""
    log_mass, x, y, xx, xy, yy = gaussians
    determinant = xx * yy - xy * xy
    pxx, pxy, pyy = yy / determinant, xy / determinant, xx / determinant
    u, v = pxx * x - pxy * y, pyy * y - pxy * x
    constant = log_mass - 0.5 * (determinant.log() + u * x + v * y) - math.log(2 * math.pi)
    terms = torch.stack([constant, u, v, -0.5 * pxx, pxy, -0.5 * pyy], -1)
    if spare := spare_rows(terms.shape[-2]):
        weightless = terms.detach()[..., :1, :].expand(*terms.shape[:-2], spare, 6)
        terms = torch.cat([terms, weightless - functional.pad(grid[0, :1], (0, 5)) * 1e3], -2)
    return terms @ grid


def draw(gaussians: Gaussians, grid: Tensor) -> Tensor:
    """The sum of the components, (..., size²), not normalised."""
    logs = exponents(gaussians, grid)
    logs.detach().clamp_min_(LOWEST_EXPONENT)  # unrecorded: the gradient there is negligible
    return logs.exp_().sum(-2)


def to_kernel(gaussians: Gaussians, size: int) -> Tensor:
    """The unit-sum kernel (..., size, size); finite even if every component is off the grid."""
    with torch.autocast(gaussians.x.device.type, enabled=False):
        logs = exponents(gaussians, monomials(size, gaussians.x))
        peak = logs.detach().amax((-2, -1), keepdim=True)
        kernel = (logs - peak).clamp_min(LOWEST_EXPONENT).exp().sum(-2)
        return (kernel / kernel.sum(-1, keepdim=True)).unflatten(-1, (size, size))
