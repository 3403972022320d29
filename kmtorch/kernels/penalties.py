"""Priors on the kernel, which the kernel step adds to its data term."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from kmtorch.config.constants import Weight
from kmtorch.kernels.gaussians import Densities, Gaussians
from kmtorch.kernels.misfit import Misfit
from kmtorch.ops import dot, matmul

Term = Callable[[Tensor, Densities], Tensor]  # of a flat kernel (R, h²); returns (R, 1)


class StartingPoint(NamedTuple):
    """Where a mixture's fit begins."""

    kernel: Tensor  # (R, h²)
    gaussians: Gaussians
    data: Misfit
    grid: Tensor  # see `monomials`
    sky: Tensor  # (R, 1)
    fineness: float  # share of the pyramid that lies below; 0 without one
    lines: Tensor | None  # (R, 3): see `along_lines`


class Regulariser:
    """A part of the kernel's energy, in up to three pieces.

    What is quadratic or linear in the pixels joins the data term, and costs nothing per evaluation.
    """

    weight: Weight = 1.0

    def folded(self, data: Misfit) -> Misfit:
        """Return `data` with the quadratic piece added. A free-form kernel sees only this."""
        return data

    def slope(self, origin: StartingPoint) -> Tensor | None:
        """Return s (R, h²) of the linear piece 2sᵀK, if there is one."""
        return None

    def term(self, origin: StartingPoint) -> Term | None:
        """Return the weighted piece that is neither linear nor quadratic, if there is one."""
        return None


class Penalty(Regulariser, ABC):
    """A prior on the kernel: `weight` times any function that autograd can differentiate.

    Subclass it, write `__call__`, and pass an instance under a name in `energy.penalties`.

    Examples:
        >>> class Peak(kmtorch.parts.Penalty):
        ...     def __call__(self, kernel, gaussians):
        ...         return kernel.amax((1, 2))
        >>> own = {"energy.penalties.peak": Peak()}
        >>> kmtorch.deblur(kmtorch.simulate.dead_leaves(48), "paper", **own).kernel.shape
        torch.Size([31, 31])
    """

    @abstractmethod
    def __call__(self, kernel: Tensor, gaussians: Gaussians) -> Tensor:
        """Return the penalty (R,) of kernels (R, h, h) with sums near 1, and components (R, N)."""

    def term(self, origin: StartingPoint) -> Term | None:
        weight, size = origin.data.weight(self.weight), origin.data.hartley.size

        def weighted(kernel: Tensor, densities: Densities) -> Tensor:
            value = self(kernel.unflatten(1, (size, size)), densities.gaussians)
            if value.shape != kernel.shape[:1]:
                raise ValueError(
                    f"a penalty must return one value per kernel, ({len(kernel)},), "
                    f"got {tuple(value.shape)}"
                )
            return weight * value[:, None]

        return weighted if self.weight else None


@dataclass(frozen=True)
class Ridge(Regulariser):
    """The penalty is ‖K‖², and its weight is the paper's λ1."""

    weight: Weight = 0.025

    def folded(self, data: Misfit) -> Misfit:
        return data.with_ridge(self.weight)


@dataclass(frozen=True)
class Covariance(Penalty):
    """The penalty is Σ σx⁴ + σy⁴ in any orientation, and its weight is the paper's λ2."""

    weight: Weight = 1e-2

    def __call__(self, kernel: Tensor, gaussians: Gaussians) -> Tensor:
        _, _, _, xx, xy, yy = gaussians
        return (xx * xx + yy * yy + 2 * xy * xy).sum(-1)


@dataclass(frozen=True)
class SecondMoment(Regulariser):
    """2‖K₀‖²·Σ K·(weight·r² + along_lines·a⁴·s²)/h², in photographs. It pulls light inwards.

    Here s is the distance along the scene's lines, and a how far those rule it. They say nothing of
    the kernel in their own direction, so there it stays as short as the other edges allow.
    """

    # On the finest scale, and rising to that: a long trail has to unfold first.
    weight: Weight = 0.22
    along_lines: Weight = 2.5

    def slope(self, origin: StartingPoint) -> Tensor | None:
        squares, scale = origin.grid[3:], origin.grid.shape[1]
        spread = squares[::2].sum(0) * (self.weight * origin.fineness / scale)
        if origin.lines is not None:
            spread = spread.add(matmul(origin.lines, squares), alpha=self.along_lines / scale)
        return (1 - origin.sky) * dot(origin.kernel, origin.kernel) * spread


@dataclass(frozen=True)
class Elongation(Regulariser):
    """The penalty ‖K₀‖²·Σ w₀·tr²Σ / det Σ acts against needles, which imitate straight edges."""

    weight: Weight = 0.0027

    def term(self, origin: StartingPoint) -> Term:
        shares = origin.gaussians.log_mass.softmax(-1)
        weights = self.weight * dot(origin.kernel, origin.kernel) * shares
        return lambda kernel, densities: dot(weights, densities.elongation)
