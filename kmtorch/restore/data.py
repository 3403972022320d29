"""The last pass's data term: what a pixel's misfit costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Positive
from kmtorch.optim.implicit import own_saved_tensors

REWEIGHTINGS = 2
LEAST = 1e-3  # noise deviations: nearer zero, a slope over its residual would be 0 / 0


class DataTerm(ABC):
    """The cost of each pixel's residual in the last pass: any function that autograd can differentiate.

    Subclass it, write `__call__`, and pass an instance as `last_pass.data`. The cost is multiplied by
    `weight`. It should be even, and not fall with the residual's size.

    Examples:
        >>> class Charbonnier(kmtorch.parts.DataTerm):
        ...     def __call__(self, residual):
        ...         return (1 + residual.square()).sqrt()
        >>> own = {"last_pass.data": Charbonnier()}
        >>> kmtorch.deconvolve(torch.rand(32, 32), torch.ones(3, 3), **own).shape
        torch.Size([32, 32])
    """

    weight: Positive = 1.0

    @abstractmethod
    def __call__(self, residual: Tensor) -> Tensor:
        """Return each pixel's cost, for K*I - B in noise deviations. Least squares is r² / 2."""

    def _stiffness(self, residual: Tensor) -> Tensor:
        """Return the cost's slope over the residual, which is its weight in least squares."""
        record = torch.is_grad_enabled() and residual.requires_grad
        with torch.enable_grad(), own_saved_tensors():
            at = residual.where(residual.abs() > LEAST, LEAST)
            at = at if record else at.detach().requires_grad_()
            cost = self(at)
            if not isinstance(cost, Tensor) or cost.shape != at.shape:
                raise ValueError(
                    f"a data term must return a cost for each pixel, {tuple(at.shape)}"
                )
            (slope,) = torch.autograd.grad(cost.sum(), at, create_graph=record)
        return (slope / (at if record else at.detach())).clamp_min(0)

    def _dual(self, precision: Tensor, deviation: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
        """Return the function that gives what the term's proximal step takes off a residual.

        The step is found by reweighted least squares, for pixels of this `precision` and `deviation`.
        """
        stiffness = precision * (self.weight / rho)

        def dual(residual: Tensor) -> Tensor:
            scaled, kept = residual / deviation, 1 / (1 + stiffness)
            for _ in range(REWEIGHTINGS):
                kept = 1 / (1 + stiffness * self._stiffness(scaled * kept))
            return residual * (1 - kept)

        return dual


@dataclass(frozen=True)
class Squares(DataTerm):
    """The cost r² / 2, of Gaussian noise."""

    def __call__(self, residual: Tensor) -> Tensor:
        return residual.square() / 2

    def _dual(self, precision: Tensor, deviation: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
        share = precision / (precision + rho / self.weight)
        return lambda residual: residual * share


@dataclass(frozen=True)
class Huber(DataTerm):
    """Squares up to `corner` noise deviations, and absolute values beyond.

    Where the blur is no convolution, as beside a camera's lights, a pixel can pull only so hard.
    """

    corner: Positive = 4.0

    def __call__(self, residual: Tensor) -> Tensor:
        inner = residual.abs().clamp_max(self.corner)
        return inner * (residual.abs() - inner / 2)

    def _dual(self, precision: Tensor, deviation: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
        share = precision / (precision + rho / self.weight)
        most = precision * deviation * (self.weight * self.corner / rho)
        least = -most
        return lambda residual: (residual * share).clamp(least, most)


@dataclass(frozen=True)
class Absolutes(DataTerm):
    """The cost `scale`·|r|."""

    scale: Positive = 1.5  # noise deviations at which its slope is that of `Squares`

    def __call__(self, residual: Tensor) -> Tensor:
        return self.scale * residual.abs()

    def _dual(self, precision: Tensor, deviation: Tensor, rho: float) -> Callable[[Tensor], Tensor]:
        most = precision * deviation * (self.weight * self.scale / rho)
        return lambda residual: residual.clamp(-most, most)
