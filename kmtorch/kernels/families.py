"""The paper's four families. Their components have unit peak, and so no weight of their own."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from kmtorch.kernels.family import Family
from kmtorch.kernels.gaussians import Gaussians

LEAST_VARIANCE = 0.01  # px², since components may vanish. Stored parameters depend on it


def _upright(widths: Tensor, centres: Tensor | None = None) -> Gaussians:
    """Return Gaussians of unit peak, from their widths and centres (..., 2) along the axes."""
    xx, yy = (widths * widths).clamp_min(LEAST_VARIANCE).unbind(-1)
    zero = torch.zeros_like(xx)
    x, y = (zero, zero) if centres is None else centres.unbind(-1)
    return Gaussians(0.5 * (xx * yy).log(), x, y, xx, zero, yy)


@dataclass(frozen=True)
class Scale(Family):
    """A component is exp(-x² / 2σx² - y² / 2σy²)."""

    roles: ClassVar[dict[str, str]] = {"sigma_x": "width_x", "sigma_y": "width_y"}

    def gaussians(self, parameters: Tensor) -> Gaussians:
        return _upright(parameters)


@dataclass(frozen=True)
class Simple(Scale):
    """A component is exp(-(x² + y²) / 2σ²)."""

    roles: ClassVar[dict[str, str]] = {"sigma": "width_x"}

    def gaussians(self, parameters: Tensor) -> Gaussians:
        return _upright(parameters.expand(*parameters.shape[:-1], 2))


@dataclass(frozen=True)
class Centred(Scale):
    """A component is that of `Scale`, moved to a centre μ."""

    roles: ClassVar[dict[str, str]] = Scale.roles | {"mu_x": "x", "mu_y": "y"}

    @property
    def name(self) -> str:
        return "center"

    def gaussians(self, parameters: Tensor) -> Gaussians:
        return _upright(*parameters.chunk(2, -1))


@dataclass(frozen=True)
class Rotated(Family):
    """A component is that of `Scale` in Rp - μ, so its centre is Rᵀμ and its covariance RᵀΣR."""

    roles: ClassVar[dict[str, str]] = Centred.roles | {"theta": "angle"}

    @property
    def name(self) -> str:
        return "rotation"

    def gaussians(self, parameters: Tensor) -> Gaussians:
        widths, centres, theta = parameters.split([2, 2, 1], -1)
        log_mass, x, y, u, _, v = _upright(widths, centres)
        cos, sin = theta[..., 0].cos(), theta[..., 0].sin()
        xx, yy = cos * cos * u + sin * sin * v, sin * sin * u + cos * cos * v
        return Gaussians(
            log_mass, cos * x + sin * y, cos * y - sin * x, xx, cos * sin * (v - u), yy
        )

    def shifted(self, parameters: Tensor, x: Tensor, y: Tensor) -> Tensor:
        theta = parameters.unbind(-1)[-1]
        cos, sin = theta.cos(), theta.sin()
        return super().shifted(parameters, cos * x - sin * y, sin * x + cos * y)

    def nearest(self, gaussians: Gaussians) -> Tensor:
        _, x, y, xx, xy, yy = gaussians
        mean, radius = (xx + yy) / 2, ((xx - yy) / 2).hypot(xy)
        widths = (mean + radius).sqrt(), (mean - radius).clamp_min(LEAST_VARIANCE).sqrt()
        theta = -0.5 * (2 * xy).atan2(xx - yy)
        return self.shifted(torch.stack([*widths, 0 * x, 0 * y, theta], -1), x, y)
