"""Gaussians whose parameters are functions of the position p, as a camera and a lens make them.

With p and all vectors as complex numbers, and |p| = 1 in the corners, a component is

    mean        s·μ + (zoom + i·roll)·p
    covariance  Σ f·fᵀ + 0.2 I, over f = s·d₁ + i·roll₁·p, s·d₂ + i·roll₂·p, radial·p, i·tangential·p
    s           1 + tilt·p + curvature·|p|², shared by all components

Under camera roll a component is one stretch of the camera's path. A tilted or curved focus scales
the kernel by s, and coma and astigmatism grow from the centre. The weighted mean of zoom and roll
is taken off, so that the kernel's centroid stays put and the image is not distorted.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.kernels import components
from kmtorch.kernels.gaussians import Gaussians

MEAN_SQUARE = 1 / 3  # of |p| over any rectangle
# Columns of `Poses`: those in pixels, those that all components share, and those of the covariance.
LENGTHS, SHARED = slice(1, 13), slice(13, 16)
WIDTHS = slice(3, 7), slice(8, 10), slice(11, 13)


class Poses(NamedTuple):
    """The columns of parameters (..., N, 16)."""

    log_weight: Tensor
    x: Tensor
    y: Tensor
    x1: Tensor
    y1: Tensor
    x2: Tensor
    y2: Tensor
    roll: Tensor
    roll1: Tensor
    roll2: Tensor
    zoom: Tensor
    radial: Tensor
    tangential: Tensor
    tilt_x: Tensor
    tilt_y: Tensor
    curvature: Tensor

    @classmethod
    def of(cls, parameters: Tensor) -> "Poses":
        return cls(*parameters.unbind(-1))

    def packed(self) -> Tensor:
        return torch.stack(self, -1)


def uniform(gaussians: Gaussians) -> Tensor:
    """Return poses that are the same everywhere, but for a little astigmatism, which needs a slope."""
    log_weight, x, y, a, b, c = components.pack(gaussians).unbind(-1)
    zero, bit = torch.zeros_like(x), torch.full_like(x, components.VARIANCE_FLOOR**0.5)
    shape, rolls = [log_weight, x, y, a, b, zero, c], [zero] * 3
    return torch.stack([*shape, *rolls, zero, bit, bit, zero, zero, zero], -1)


def at(parameters: Tensor, places: Tensor) -> Gaussians:
    """Return the Gaussians (B, P, N) of parameters (B, N, 16) at places (B or 1, P, 2)."""
    own, (u, v) = Poses.of(parameters[:, None]), places[..., None].unbind(-2)
    tilt_x, tilt_y, curvature = parameters[:, None, :, SHARED].mean(-2, keepdim=True).unbind(-1)
    shares = own.log_weight.softmax(-1)
    x, y, roll, zoom = (
        c - (c * shares).sum(-1, keepdim=True) for c in (own.x, own.y, own.roll, own.zoom)
    )
    s = 1 + tilt_x * u + tilt_y * v + curvature * (u * u + v * v)
    x1, y1 = s * own.x1 - own.roll1 * v, s * own.y1 + own.roll1 * u
    x2, y2 = s * own.x2 - own.roll2 * v, s * own.y2 + own.roll2 * u
    radial = own.radial.square()
    tangential = own.tangential.square()
    floor = components.VARIANCE_FLOOR
    return Gaussians(
        own.log_weight.expand_as(x1),
        own.x + (s - 1) * x + zoom * u - roll * v,
        own.y + (s - 1) * y + zoom * v + roll * u,
        x1 * x1 + x2 * x2 + radial * (u * u) + tangential * (v * v) + floor,
        x1 * y1 + x2 * y2 + (radial - tangential) * (u * v),
        y1 * y1 + y2 * y2 + radial * (v * v) + tangential * (u * u) + floor,
    )


def scaled(parameters: Tensor, factor: float) -> Tensor:
    return torch.cat(
        [parameters[..., :1], parameters[..., LENGTHS] * factor, parameters[..., SHARED]], -1
    )


def split(parameters: Tensor, count: int) -> Tensor:
    """Halve the heaviest and longest components along the axis that is longest over the image."""
    while parameters.shape[1] < count:
        parents = min(count - parameters.shape[1], parameters.shape[1])
        extent = parameters[..., 3:7].square().sum(-1) + MEAN_SQUARE * parameters[
            ..., 8:10
        ].square().sum(-1)
        parameters = components.ranked(parameters, parameters[..., 0] + 0.5 * (extent + 0.05).log())
        own = Poses.of(parameters[:, :parents])
        one = torch.stack([own.x1, own.y1, own.roll1])
        two = torch.stack([own.x2, own.y2, own.roll2])

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return a[0] * b[0] + a[1] * b[1] + MEAN_SQUARE * a[2] * b[2]

        turn = torch.atan2(2 * inner(one, two), inner(one, one) - inner(two, two)) / 2
        # The children take up half of the variance along it.
        x, y, roll = (one * turn.cos() + two * turn.sin()) / math.sqrt(2)
        x2, y2, roll2 = two * turn.cos() - one * turn.sin()
        half = own._replace(
            log_weight=own.log_weight - math.log(2),
            x1=x,
            y1=y,
            roll1=roll,
            x2=x2,
            y2=y2,
            roll2=roll2,
        )
        children = [
            half._replace(
                x=own.x + side * x, y=own.y + side * y, roll=own.roll + side * roll
            ).packed()
            for side in (1, -1)
        ]
        parameters = torch.cat([*children, parameters[:, parents:]], 1)
    return parameters
