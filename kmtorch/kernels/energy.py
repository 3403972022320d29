"""The kernel step's data term, KᵀAK - 2bᵀK, at a cost independent of the image's size."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier


class Hartley:
    """The 2-D Hartley transform of h×h kernels on a (2h - 1)² grid, as two matrix products.

    It diagonalises A like the FFT does, but is real, which makes its gradient several times cheaper.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.size, self.length = size, 2 * size - 1
        index = torch.arange(self.length, device=like.device)
        turns = (index[:, None] * (index[:size] - size // 2)) % self.length
        angle = turns.to(like.dtype) * (2 * math.pi / self.length)
        cos, sin = angle.cos(), angle.sin()
        self.spare, rows = -self.length % fourier.ROW_BLOCK, -size % fourier.ROW_BLOCK
        cos, sin = (functional.pad(wave, (0, 0, 0, self.spare)) for wave in (cos, sin))
        self.right = torch.cat([(cos + sin).T, (cos - sin).T], 1)
        self.left = functional.pad(torch.stack([cos, sin], 2).flatten(1), (0, 2 * rows))
        self.padding = (0, rows * size)

    def __call__(self, kernels: Tensor) -> Tensor:
        """(R, h²) -> (R, (2h - 1 + spare)²), transposed."""
        length, inner = self.left.shape
        half = functional.pad(kernels, self.padding).view(-1, self.size) @ self.right
        half = half.view(-1, inner, length).mT.contiguous().view(-1, inner)
        return (half @ self.left.T).view(-1, length * length)

    def adjoint(self, values: Tensor) -> Tensor:
        length, inner = self.left.shape
        half = values.reshape(-1, length) @ self.left
        half = half.view(-1, length, inner).mT.contiguous().view(-1, 2 * length)
        return (half @ self.right.T).view(len(values), -1)[:, : self.size**2]


class HaloTerms(NamedTuple):
    """How a fixed wide blur H enters the energy: AH (R, h²), HᵀAH and bᵀH (R, 1)."""

    coupling: Tensor
    power: Tensor
    cross: Tensor


class KernelEnergy:
    """One energy per row, scaled so that A's diagonal is 1. Kernels are flat, (R, h²)."""

    def __init__(
        self,
        hartley: Hartley,
        autocorrelation: Tensor,
        cross: Tensor,
        halo: HaloTerms | None = None,
        *,
        absolute: bool = False,
    ) -> None:
        """`autocorrelation` is (R, 2h - 1, 2h - 1) and `cross` (R, h, h), both centred.

        With `absolute`, priors are weighed against the unscaled sum of squares, as in the paper.
        """
        centre = hartley.size - 1
        self.hartley, self.absolute = hartley, absolute
        self.scale = autocorrelation[:, centre, centre, None] + 1e-12
        spectrum = torch.fft.fft2(autocorrelation.roll((-centre, -centre), (1, 2))).real
        spectrum = functional.pad(spectrum.mT, (0, hartley.spare) * 2)
        self.spectrum = spectrum.flatten(1) / (self.scale * hartley.length**2)
        self.cross = cross.flatten(1) / self.scale
        self.halo = HaloTerms(*(term / self.scale for term in halo)) if halo else None

    def detached(self) -> "KernelEnergy":
        twin = copy.copy(self)
        twin.scale, twin.spectrum, twin.cross = (
            t.detach() for t in (self.scale, self.spectrum, self.cross)
        )
        twin.halo = HaloTerms(*(term.detach() for term in self.halo)) if self.halo else None
        return twin

    def prior_weight(self, weight: float) -> Tensor:
        return weight / self.scale if self.absolute else torch.full_like(self.scale, weight)

    def add_ridge(self, weight: float) -> None:
        """Add weight·‖K‖²."""
        self.spectrum = self.spectrum + self.prior_weight(weight) / self.hartley.length**2

    def apply(self, kernels: Tensor) -> Tensor:
        """AK."""
        return self.hartley.adjoint(self.spectrum * self.hartley(kernels))


def correlate(
    hartley: Hartley,
    density: Tensor,
    cross: Tensor,
    shape: fourier.Shape,
    halo: Tensor | None = None,
    *,
    absolute: bool = False,
) -> KernelEnergy:
    """The energy of T kernels per image, from spectra on a canvas of `shape`.

    `density` (B, 1, H, W') is the latent's power, `cross` (B, T, H, W') its conjugate times each
    frame, and `halo` (H, W') the halo's transfer function.
    """
    size, frames = hartley.size, cross.shape[1]

    def rows(values: Tensor) -> Tensor:
        return values.expand(-1, frames, -1, -1).flatten(0, 1)

    terms = None
    if halo is not None:
        through = density * halo
        parts = (
            fourier.lags(through, shape, size // 2),
            fourier.parseval(through * halo, shape),
            fourier.parseval(cross.real * halo, shape),
        )
        terms = HaloTerms(*(rows(part).flatten(1) for part in parts))
    return KernelEnergy(
        hartley,
        rows(fourier.lags(density, shape, size - 1)),
        rows(fourier.lags(cross, shape, size // 2)),
        terms,
        absolute=absolute,
    )
