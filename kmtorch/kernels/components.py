"""The full family's components (log weight, x, y, a, b, c), and how they split and merge."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.kernels.gaussians import Gaussians, Polynomials
from kmtorch.ops import dot
from kmtorch.ops.quadratic import Quadratic

VARIANCE_FLOOR = 0.2  # px²: no component can fall between pixels. Stored parameters depend on it
UNUSED = -30.0  # the log weight of a slot that a merge has emptied


def _gaussian(one: Any, log_mass: Any, x: Any, y: Any, a: Any, b: Any, c: Any) -> list[Any]:
    floor = VARIANCE_FLOOR * one * one
    return [log_mass, x, y, a * a + floor, a * b, b * b + c * c + floor]


def _moments(one: Any, *parameters: Any) -> list[Any]:
    log_mass, x, y, *covariance = _gaussian(one, *parameters)
    return [one * log_mass, one * x, one * y, *covariance, x * x, x * y, y * y, one * one]


_MOMENTS = Quadratic(7, _moments)


def unpack(parameters: Tensor) -> Gaussians:
    return Gaussians(*_gaussian(1.0, *parameters.unbind(-1)))


def densities(parameters: Tensor) -> Polynomials:
    return Polynomials(_MOMENTS(functional.pad(parameters, (1, 0), value=1.0)))


def pack(gaussians: Gaussians) -> Tensor:
    """The inverse of `unpack`. Components narrower than the floor are widened to it."""
    log_mass, x, y, xx, xy, yy = gaussians
    a = (xx - VARIANCE_FLOOR).clamp_min(1e-4).sqrt()
    c = (yy - VARIANCE_FLOOR - (xy / a).square()).clamp_min(1e-4).sqrt()
    return torch.stack([log_mass, x, y, a, xy / a, c], -1)


def ranked(parameters: Tensor, score: Tensor) -> Tensor:
    order = score.argsort(dim=1, descending=True, stable=True)
    return parameters.gather(1, order[..., None].expand_as(parameters))


def split(parameters: Tensor, count: int) -> Tensor:
    """Halve the heaviest and widest components along their long axes, keeping mean and covariance."""
    while parameters.shape[1] < count:
        parents = min(count - parameters.shape[1], parameters.shape[1])
        extent = parameters[..., 3:].square().sum(-1) + 0.05
        parameters = ranked(parameters, parameters[..., 0] + 0.5 * extent.log())
        log_weight, x, y, a, b, c = parameters[:, :parents].unbind(-1)
        xx, xy, yy = a * a, a * b, b * b + c * c
        half_gap = (xx - yy) / 2
        radius = (half_gap.square() + xy.square() + 1e-10).sqrt()
        # The children take up half of the variance along the long axis.
        reach = ((xx + yy) / 2 + radius) / 4
        dx = (reach * (1 + half_gap / radius) + 1e-8).sqrt()
        dy = (reach * (1 - half_gap / radius) + 1e-8).sqrt().copysign(xy)
        a = (xx - dx * dx + 0.01).sqrt()
        b = (xy - dx * dy) / a
        c = (yy - dy * dy - b * b + 0.01).clamp_min(0.01).sqrt()
        children = [
            torch.stack([log_weight - math.log(2), x + side * dx, y + side * dy, a, b, c], -1)
            for side in (1, -1)
        ]
        parameters = torch.cat([*children, parameters[:, parents:]], 1)
    return parameters


def _merged_pairs(parameters: Tensor) -> tuple[Tensor, Tensor]:
    """Every pair as one Gaussian with its moments (R, N², 6), and Runnalls' cost of that (R, N²)."""
    log_mass, x, y, xx, xy, yy = unpack(parameters)
    own = torch.stack([x, y, xx + x * x, xy + x * y, yy + y * y, (xx * yy - xy * xy).log()])
    mass = log_mass.exp()
    total, sums = mass[:, :, None] + mass[:, None], own * mass
    x, y, xx, xy, yy, spread = (sums[..., None] + sums[:, :, None]) / total
    xx, xy, yy = xx - x * x, xy - x * y, yy - y * y
    cost = total * ((xx * yy - xy * xy).clamp_min(1e-6).log() - spread)
    used = log_mass > UNUSED
    candidates = (used[:, :, None] & used[:, None]).triu(1)
    merged = pack(Gaussians(total.log(), x, y, xx, xy, yy))
    return merged.flatten(1, 2), cost.where(candidates, torch.inf).flatten(1)


def merge(parameters: Tensor, grid: Tensor, tolerance: Tensor | float) -> Tensor:
    """Merge the most alike pair until one is left; keep the last state within `tolerance`."""
    count, original = parameters.shape[1], densities(parameters).draw(grid)
    limit, slots = (
        tolerance**2 * dot(original, original),
        torch.arange(count, device=grid.device),
    )
    trial = parameters
    for _ in range(count - 1):
        merged, cost = _merged_pairs(trial)
        best = cost.argmin(1, keepdim=True)
        winner = merged.gather(1, best[..., None].expand(-1, 1, 6))
        trial = winner.where((slots == best // count)[..., None], trial)
        trial[..., 0].masked_fill_(slots == best % count, UNUSED)
        change = densities(trial).draw(grid) - original
        parameters = trial.where((dot(change, change) < limit)[..., None], parameters)
    return parameters
