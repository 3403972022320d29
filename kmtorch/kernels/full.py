"""The default family: any weight, centre and covariance, and a number that the data sets."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from kmtorch.config.constants import Count, Share
from kmtorch.kernels import components, merging
from kmtorch.kernels.family import Family, Start
from kmtorch.kernels.gaussians import Densities, Gaussians
from kmtorch.kernels.penalties import Elongation, Regulariser

AMPLE = 80**2  # samples; with fewer, a kernel's error grows as one over their root


def _reweighed(parameters: Tensor, log_factor: Tensor) -> Tensor:
    return torch.cat([parameters[..., :1] + log_factor[..., None], parameters[..., 1:]], -1)


@dataclass(frozen=True)
class Full(Family):
    """A component is w·N(p; μ, LLᵀ + 0.2 I), with L = [[a, 0], [b, c]]."""

    roles: ClassVar[dict[str, str]] = {
        "log_weight": "log_weight",
        "mu_x": "x",
        "mu_y": "y",
        "a": "width_x",
        "b": "shear",
        "c": "width_y",
    }
    first_count: Count = 8  # components on the coarsest level; they split on the way up
    elongation: Elongation | None = Elongation()
    softness: Share = 0.13  # of a component's width, which belongs to a photograph's own soft edges
    merging: Share = 0.05  # of the kernel's norm may change, under ample data

    @property
    def penalties(self) -> tuple[Regulariser, ...]:
        return (self.elongation,) if self.elongation else ()

    def gaussians(self, parameters: Tensor) -> Gaussians:
        return components.unpack(parameters)

    def nearest(self, gaussians: Gaussians) -> Tensor:
        return components.pack(gaussians)

    def seeds(self, count: int, start: Start, rng: torch.Generator) -> Tensor:
        """Draw a compact first start, or for further ones a trail in one of a fan of directions."""
        count = self.count(count, 0)
        index, narrowest = torch.arange(count, device="cpu"), components.VARIANCE_FLOOR**0.5
        if start.number == 0:
            angle = index * (2 * math.pi / count)
            radius = torch.full((count,), narrowest, device="cpu")
        else:
            turn = math.pi * (start.number - 0.5) / (start.starts - 1)
            angle = torch.full((count,), turn, device="cpu")
            radius = (2 * (index + 0.5) / count - 1) * start.size / 3
        parameters = self.random((count,), narrowest, 0.05, rng)
        return self.shifted(parameters, radius * angle.cos(), radius * angle.sin())

    def densities(self, parameters: Tensor) -> Densities:
        return components.densities(parameters)

    def pixels(self, densities: Densities, grid: Tensor) -> Tensor:
        # Not divided by its sum: free weights may take up the gain that thresholded gradients lack.
        return densities.draw(grid)

    def normalised(self, parameters: Tensor, grid: Tensor) -> Tensor:
        mass = self.densities(parameters).draw(grid).sum(-1, keepdim=True)
        return _reweighed(parameters, -mass.log())

    def tidied(self, parameters: Tensor, grid: Tensor) -> Tensor:
        parameters, reach = self.normalised(parameters, grid), math.isqrt(grid.shape[1])
        # Components without light drift; unbounded, their determinants would overflow.
        bounded = parameters[..., :1].clamp(-12, 1), parameters[..., 1:].clamp(-reach, reach)
        return torch.cat(bounded, -1)

    def count(self, most: int, fineness: float) -> int:
        least = min(most, self.first_count)
        return round(least * (most / least) ** fineness)

    def grown(self, parameters: Tensor, most: int, fineness: float) -> Tensor:
        return components.split(parameters, self.count(most, fineness))

    def finished(self, parameters: Tensor, grid: Tensor, sky: Tensor, samples: Tensor) -> Tensor:
        widths = parameters[..., 3:] * (1 - self.softness * (1 - sky))[..., None]
        return self.simplified(torch.cat([parameters[..., :3], widths], -1), grid, samples)

    def simplified(self, parameters: Tensor, grid: Tensor, samples: Tensor | None = None) -> Tensor:
        """Choose N, by merging components while the kernel stays within its own error."""
        if not self.merging:
            return parameters
        error = 1.0 if samples is None else (AMPLE / samples).sqrt().clamp_min(1)
        return merging.merge(parameters, grid, self.merging * error)
