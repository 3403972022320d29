"""The kernel step's data term ‖X*K - Y‖² = KᵀAK - 2bᵀK + c, at a cost independent of X's size."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from kmtorch.kernels.hartley import Hartley
from kmtorch.ops import Shape, dot, fourier
from kmtorch.optim.linear import conjugate_gradients


class HaloTerms(NamedTuple):
    """How a fixed wide blur H enters the energy: AH (R, h²), HᵀAH and bᵀH (R, 1)."""

    coupling: Tensor
    power: Tensor
    cross: Tensor


@dataclass(frozen=True)
class Misfit:
    """One term per row, divided by A's diagonal. Kernels are flat, (R, h²).

    X is known only up to a gain, and penalties are weighed against its energy.
    """

    hartley: Hartley
    scale: Tensor  # (R, 1), A's diagonal before the division
    spectrum: Tensor  # of A
    cross: Tensor  # b
    halo: HaloTerms | None

    @classmethod
    def of(
        cls, hartley: Hartley, density: Tensor, cross: Tensor, shape: Shape, halo: Tensor | None
    ) -> Self:
        """Make the terms of T kernels per image, from spectra on a canvas of `shape`.

        `density` (B, 1, H, W') is |FX|², `cross` (B, T, H, W') is conj(FX)·FY for each frame,
        and `halo` (H, W') is the halo's transfer function.
        """
        size, frames = hartley.size, cross.shape[1]

        def rows(values: Tensor) -> Tensor:
            return values.expand(-1, frames, -1, -1).flatten(0, 1)

        autocorrelation = rows(fourier.correlation(density, shape, size - 1))
        scale = autocorrelation[:, size - 1, size - 1, None] + 1e-12
        spectrum = torch.fft.fft2(autocorrelation.roll((1 - size, 1 - size), (1, 2))).real
        spectrum = spectrum.mT.flatten(1)
        terms = None
        if halo is not None:
            through = density * halo
            parts = (
                fourier.correlation(through, shape, size // 2),
                fourier.parseval(through * halo, shape),
                fourier.parseval(cross.real * halo, shape),
            )
            coupling, power, shared = (rows(part).flatten(1) / scale for part in parts)
            terms = HaloTerms(coupling, power.clamp_min(1e-12), shared)  # a blank image has none
        b = rows(fourier.correlation(cross, shape, size // 2)).flatten(1)
        return cls(hartley, scale, spectrum / (scale * hartley.length**2), b / scale, terms)

    def detached(self) -> Self:
        tensors = (tensor.detach() for tensor in (self.scale, self.spectrum, self.cross))
        halo = HaloTerms(*(term.detach() for term in self.halo)) if self.halo else None
        return type(self)(self.hartley, next(tensors), next(tensors), next(tensors), halo)

    def apply(self, kernels: Tensor) -> Tensor:
        """Return AK."""
        return self.hartley.adjoint(self.spectrum * self.hartley(kernels))

    def solve(self, start: Tensor, steps: int, diagonal: Tensor | None = None) -> Tensor:
        """Approach the K with (A + diagonal)K = b."""
        if diagonal is None:
            return conjugate_gradients(self.apply, self.cross, start, steps, dot)
        return conjugate_gradients(
            lambda k: self.apply(k) + diagonal * k,
            self.cross,
            start,
            steps,
            dot,
            lambda residual: residual / (1 + diagonal),
        )

    def with_ridge(self, weight: float) -> Self:
        """Return the term with weight·‖K‖² added."""
        return replace(self, spectrum=self.spectrum + self.weight(weight) / self.hartley.length**2)

    def divided(self, gain: Tensor) -> Self:
        """Return the term with Y divided by `gain` (R, 1)."""
        return replace(self, cross=self.cross / gain)

    def weight(self, weight: float) -> Tensor:
        """Return a penalty's weight (R, 1) on this term's scale."""
        return torch.full_like(self.scale, weight)

    def gain(self, explained: Tensor, power: Tensor) -> Tensor | float:
        """Return X's least-squares gain under a kernel with these bᵀK and KᵀAK."""
        return (explained / power).clamp(0.2, 5)

    def steps(self, sizes: Tensor) -> Tensor | float:
        """Return the unit of each parameter's steps, given the sizes that suit A's diagonal of 1."""
        return sizes

    def reported(self, value: Tensor) -> Tensor:
        """Return an energy as the optimiser sees it."""
        return value


class LiteralMisfit(Misfit):
    """The plain sum of squares, as the paper minimises it: no gain, and nothing rescaled."""

    def weight(self, weight: float) -> Tensor:
        return weight / self.scale

    def gain(self, explained: Tensor, power: Tensor) -> float:
        return 1.0

    def steps(self, sizes: Tensor) -> float:
        return 1.0

    def reported(self, value: Tensor) -> Tensor:
        return value * self.scale
