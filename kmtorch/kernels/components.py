"""The full family's components (log weight, x, y, a, b, c), and how they split."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.kernels.gaussians import Densities, Gaussians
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


def densities(parameters: Tensor) -> Densities:
    return Densities(_MOMENTS(functional.pad(parameters, (1, 0), value=1.0)))


def pack(gaussians: Gaussians) -> Tensor:
    """Undo `unpack`. Components narrower than the floor are widened to it."""
    log_mass, x, y, xx, xy, yy = gaussians
    a = (xx - VARIANCE_FLOOR).clamp_min(1e-4).sqrt()
    c = (yy - VARIANCE_FLOOR - (xy / a).square()).clamp_min(1e-4).sqrt()
    return torch.stack([log_mass, x, y, a, xy / a, c], -1)


def in_slots(parameters: Tensor, count: int) -> Tensor:
    """Return the mixtures (R, count, 6), with unused components added."""
    spare = parameters[:, :1, 1:].expand(-1, count - parameters.shape[1], -1)
    return torch.cat([parameters, functional.pad(spare, (1, 0), value=UNUSED)], 1)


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
