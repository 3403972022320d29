"""What a family of Gaussians has to say about itself."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from kmtorch.kernels.gaussians import Densities, Gaussians
from kmtorch.kernels.penalties import Regulariser

LENGTHS = ("width_x", "width_y", "shear", "x", "y")
ROLES = (*LENGTHS, "angle", "log_weight")


class Start(NamedTuple):
    """Which first kernel is wanted."""

    sigma: float | None  # px; None on the coarsest level of a pyramid, where it is nearly a point
    number: int  # of the start
    starts: int
    seed: int
    size: int  # of the grid


class Family(ABC):
    """How a component's parameters make a Gaussian. A subclass gives `roles` and `gaussians`.

    Attributes:
        roles: Each parameter's name, in order, with what it stands for: "width_x", "width_y",
            "shear", "x" or "y", which are in pixels; "angle"; or "log_weight". From that the solver
            can draw, move and enlarge any family.

    Raises:
        ValueError: If a subclass names an unknown role.

    Examples:
        >>> class Round(kmtorch.parts.Family):
        ...     roles = {"sigma": "width_x"}
        ...
        ...     def gaussians(self, parameters):
        ...         zero, variance = 0 * parameters[..., 0], parameters[..., 0] ** 2 + 0.2
        ...         return kmtorch.parts.Gaussians(zero, zero, zero, variance, zero, variance)
        >>> kmtorch.deblur(kmtorch.simulate.dead_leaves(48), "paper", family=Round()).mixture.family
        'round'
    """

    roles: ClassVar[dict[str, str]]

    def __init_subclass__(cls) -> None:
        for name, role in getattr(cls, "roles", {}).items():
            if role not in ROLES:
                raise ValueError(f"the role of {name!r} must be one of {', '.join(ROLES)}")

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def penalties(self) -> tuple[Regulariser, ...]:
        """These penalties act against shapes that only this family can take."""
        return ()

    @abstractmethod
    def gaussians(self, parameters: Tensor) -> Gaussians:
        """Return the components for parameters (..., N, P), differentiably."""

    def _columns(self, like: Tensor, **by_role: Tensor) -> Tensor:
        zero = torch.zeros_like(like)
        return torch.stack([by_role.get(role, zero) for role in self.roles.values()], -1)

    def random(
        self, shape: tuple[int, ...], sigma: float, spread: float, rng: torch.Generator | None
    ) -> Tensor:
        """Draw parameters on the CPU: widths within a third of `sigma`, centres within ±`spread`."""
        draws = 2 * torch.rand(5, *shape, generator=rng, device="cpu", dtype=torch.float32) - 1
        (sx, sy), (x, y) = sigma * (1 + draws[:2] / 3), spread * draws[2:4]
        even, turn = torch.full_like(x, -math.log(shape[-1])), draws[4]
        shapes = {"width_x": sx, "width_y": sy, "shear": sigma * turn / 3, "angle": math.pi * turn}
        return self._columns(x, x=x, y=y, log_weight=even, **shapes)

    def seeds(self, count: int, start: Start, rng: torch.Generator) -> Tensor:
        """Draw the coarsest level's parameters (N, P): a pixel wide, and later starts more spread."""
        return self.random((count,), 0.7, 0.5 + 0.5 * min(start.number, 1), rng)

    def nearest(self, gaussians: Gaussians) -> Tensor:
        """Return parameters that come close to any Gaussians."""
        log_mass, x, y, xx, _, yy = gaussians
        return self._columns(x, x=x, y=y, log_weight=log_mass, width_x=xx.sqrt(), width_y=yy.sqrt())

    def scaled(self, parameters: Tensor, factor: float) -> Tensor:
        columns = zip(parameters.unbind(-1), self.roles.values(), strict=True)
        return torch.stack([c * factor if role in LENGTHS else c for c, role in columns], -1)

    def shifted(self, parameters: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Move every component by (R, N) pixels, if the family has centres."""
        return parameters + self._columns(x, x=x, y=y)

    def step_sizes(self, start: Gaussians, damping: float) -> Tensor:
        """Return a diagonal preconditioner, under which light or wide components move further."""
        share = start.log_mass.softmax(-1)
        sx, sy = start.xx.sqrt(), start.yy.sqrt()
        base = 2 * (sx * sy).sqrt() / (share + damping / share.shape[-1])
        x, y = 1.4 * base * sx, 1.4 * base * sy
        lengths = {"x": x, "width_x": x, "y": y, "width_y": y, "shear": y}
        return self._columns(base, log_weight=base, angle=base, **lengths)

    def densities(self, parameters: Tensor) -> Densities:
        return Densities.of(self.gaussians(parameters))

    def pixels(self, densities: Densities, grid: Tensor) -> Tensor:
        """Return the kernel (R, h²) that a fit sees."""
        kernel = densities.draw(grid)
        return kernel / kernel.sum(-1, keepdim=True)

    # A family with free weights can do more between the steps; see `Full`.

    def normalised(self, parameters: Tensor, grid: Tensor) -> Tensor:
        return parameters

    def tidied(self, parameters: Tensor, grid: Tensor) -> Tensor:
        """Return the parameters as they are kept after each fit."""
        return parameters

    def count(self, most: int, fineness: float) -> int:
        """Return how many components a level has."""
        return most

    def grown(self, parameters: Tensor, most: int, fineness: float) -> Tensor:
        """Return the parameters that a finer level starts from."""
        return parameters

    def finished(self, parameters: Tensor, grid: Tensor, sky: Tensor, samples: Tensor) -> Tensor:
        """Return the parameters as they leave the top of a pyramid."""
        return parameters

    def simplified(self, parameters: Tensor, grid: Tensor, samples: Tensor | None = None) -> Tensor:
        """Return the same kernel with fewer components, if the family can merge them."""
        return parameters
