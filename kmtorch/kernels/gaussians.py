"""The Gaussian families, from raw parameters to pixels. x points right and y up, as in the paper."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.checks import choice, odd
from kmtorch.fourier import ROW_BLOCK

PARAMETERS = {
    "simple": ("sigma",),
    "scale": ("sigma_x", "sigma_y"),
    "center": ("sigma_x", "sigma_y", "mu_x", "mu_y"),
    "rotation": ("sigma_x", "sigma_y", "mu_x", "mu_y", "theta"),
    "full": ("log_weight", "mu_x", "mu_y", "a", "b", "c"),
}
VARIANCE_FLOOR = 0.2  # px², of the full family: no component can fall between pixels
LEAST_VARIANCE = 0.01  # px², of the paper's families, whose components may vanish
LOWEST_EXPONENT = -40.0  # keeps exp, and squares of its result, out of the slow denormal range


class Gaussians(NamedTuple):
    """Each entry is (..., N); xx, xy and yy are the covariance."""

    log_mass: Tensor
    x: Tensor
    y: Tensor
    xx: Tensor
    xy: Tensor
    yy: Tensor


def unpack(parameters: Tensor, family: str) -> Gaussians:
    columns = parameters.unbind(-1)
    if family == "full":
        log_mass, x, y, a, b, c = columns
        return Gaussians(
            log_mass, x, y, a * a + VARIANCE_FLOOR, a * b, b * b + c * c + VARIANCE_FLOOR
        )
    zero = torch.zeros_like(columns[0])
    u = columns[0].square().clamp_min(LEAST_VARIANCE)
    v = u if family == "simple" else columns[1].square().clamp_min(LEAST_VARIANCE)
    x, y = columns[2:4] if len(columns) > 2 else (zero, zero)
    log_mass = 0.5 * (u * v).log()  # the paper's components have unit peak
    if family != "rotation":
        return Gaussians(log_mass, x, y, u, zero, v)
    # The exponent uses Rp - μ, so the centre is Rᵀμ and the covariance RᵀΣR.
    cos, sin = columns[4].cos(), columns[4].sin()
    xx, xy, yy = cos * cos * u + sin * sin * v, cos * sin * (v - u), sin * sin * u + cos * cos * v
    return Gaussians(log_mass, cos * x + sin * y, cos * y - sin * x, xx, xy, yy)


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
    if spare := -terms.shape[-2] % ROW_BLOCK:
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


def random_parameters(
    family: str, shape: tuple[int, ...], sigma: float, spread: float, rng: torch.Generator | None
) -> Tensor:
    """Widths uniform within a third of `sigma`, centres within ±`spread`; on the CPU."""
    draws = 2 * torch.rand(5, *shape, generator=rng, device="cpu", dtype=torch.float32) - 1
    (sx, sy), (x, y) = sigma * (1 + draws[:2] / 3), spread * draws[2:4]
    if family == "full":
        log_weight = torch.full_like(x, -math.log(shape[-1]))
        return torch.stack([log_weight, x, y, sx, sigma * draws[4] / 3, sy], -1)
    return torch.stack([sx, sy, x, y, math.pi * draws[4]][: len(PARAMETERS[family])], -1)


def render(parameters: Tensor, kernel_size: int = 31, family: str = "full") -> Tensor:
    """Render mixtures (..., N, P) to unit-sum kernels (..., h, h), differentiably.

    Any real values are valid, so a network can predict them. The last dimension holds:

    - "simple": σ. "scale": σx, σy. "center": σx, σy, μx, μy. "rotation": those and θ.
    - "full": log weight, μx, μy, a, b, c. The covariance is LLᵀ + 0.2 I, L = [[a, 0], [b, c]].

    >>> render(torch.tensor([[2.0, 1.0]]), 15, "scale").shape
    torch.Size([15, 15])
    """
    names = PARAMETERS[choice("family", family, PARAMETERS)]
    if not isinstance(parameters, Tensor) or not parameters.is_floating_point():
        raise TypeError("parameters must be a floating-point tensor")
    if parameters.ndim < 2 or parameters.shape[-1] != len(names) or not parameters.shape[-2]:
        raise ValueError(
            f"parameters of family {family!r} must have shape (..., N, {len(names)}) for "
            f"{', '.join(names)}; got {tuple(parameters.shape)}"
        )
    exact = parameters.to(torch.promote_types(parameters.dtype, torch.float32))
    return to_kernel(unpack(exact, family), odd("kernel_size", kernel_size))
