"""A fitted mixture, in one form for every family, and its file format."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config import checks
from kmtorch.io import stored
from kmtorch.kernels import figures
from kmtorch.kernels.gaussians import Gaussians, to_kernel
from kmtorch.ops import fourier
from kmtorch.ops.runtime import moved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, VERSION = "kmtorch-mixture", 1
# The halo's two round Gaussians, as (share, σ in √kernel size): roughly a Kolmogorov wing.
# Stored mixtures depend on these, so a change needs a new format version.
HALO = ((0.75, 2.2), (0.25, 5.0))
ACTIVE_SHARE = 0.01  # of the light
EMPTY_SHARE = 1e-10  # a slot with less is unused
IMPULSE_VARIANCE = 0.005  # px²; renders as a single pixel
IMPULSE_WIDTH = 3 * IMPULSE_VARIANCE**0.5  # over its FWHM
_TENSORS = ("weights", "means", "covariances", "halo")


def halo_otf(kernel_size: int, shape: ops.Shape, like: Tensor, zoom: float = 1) -> Tensor:
    """Return the halo's analytic transform, which no grid bounds."""
    rows, columns = fourier.frequencies(shape, like)
    squared = (rows.square() + columns.square()) * (-0.5 * kernel_size * zoom**2)
    return torch.stack([w * (squared * s**2).clamp_min(-30).exp() for w, s in HALO]).sum(0)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A point-spread function as a weighted sum of N Gaussians.

    Positions are in pixels from the kernel's centre, with x to the right and y up. The leading
    dimensions are those of the result's kernel, and indexing selects along them.

    A fitted mixture lists its heaviest components first. So that a batch can share one N, slots
    that the fit did not need stay at the end, with weight 0, mean 0 and unit covariance.

    Attributes:
        weights: (..., N), with unit sum.
        means: (..., N, 2), as x and y.
        covariances: (..., N, 2, 2).
        halo: (...): the share of all light that lies in two fixed, very wide Gaussians.
        kernel_size: (...): the side of the grid that it is drawn on.
        family: The name of the family that it was fitted in.

    Examples:
        >>> gaussian = kmtorch.render(torch.tensor([[2.0]]), 15, "simple")
        >>> mixture = kmtorch.fit_mixture(gaussian, components=1)
        >>> round(mixture.fwhm.item(), 1)
        4.7
        >>> mixture.save("psf.json")
        >>> kmtorch.Mixture.load("psf.json").render(21).shape
        torch.Size([21, 21])
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    halo: Tensor
    kernel_size: Tensor
    family: str

    @property
    def active(self) -> Tensor:
        """How many components hold at least 1 % of the light."""
        return (self.weights >= ACTIVE_SHARE).sum(-1)

    @property
    def fwhm(self) -> Tensor:
        """In pixels: the diameter of a circle as large as the region over half of the peak."""
        return figures.half_maximum(_with_halo(self)).fwhm

    @property
    def ellipticity(self) -> Tensor:
        """1 - b / a, for the axes of the ellipse with that region's moments."""
        return figures.half_maximum(_with_halo(self)).ellipticity

    @property
    def angle(self) -> Tensor:
        """Of that ellipse's long axis, from x towards y, in radians from -π/2 to π/2."""
        return figures.half_maximum(_with_halo(self)).angle

    def mtf(self, size: int | None = None) -> Tensor:
        """Return the modulation transfer function (..., size, size), by default on the kernel's grid.

        It is 1 in the middle, and the frequency rises by 1 / size cycles per pixel with each step.
        """
        size = int(self.kernel_size.max()) if size is None else checks.whole("size", size, 1)
        return figures.modulation(_with_halo(self), size)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Mixture:
        return self._mapped(lambda part: part[index])

    def render(self, size: int | None = None) -> Tensor:
        """Draw the unit-sum kernel (..., size, size). A larger `size` takes in more of the halo."""
        size = int(self.kernel_size.max()) if size is None else checks.odd("size", size)
        gaussians, support = to_gaussians(self), self.kernel_size[..., None, None]
        kernel = self.halo.new_zeros(*self.halo.shape, size, size)
        for side in self.kernel_size.unique().tolist():
            core = functional.pad(to_kernel(gaussians, side), [(size - side) // 2] * 4)
            kernel = core.where(support == side, kernel)
        return with_halo(kernel, self.halo[..., None, None], support)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw each component's 1σ ellipse over the kernel, on `axes` or in a new pyplot figure."""
        from kmtorch.kernels.plot import plot  # matplotlib is slow to import

        if self.weights.ndim != 1:
            raise ValueError(
                f"plot draws one mixture, and this holds {tuple(self.halo.shape)}; "
                "index it, as in mixture[0].plot()"
            )
        return plot(self.render(), self.weights, self.means, self.covariances, axes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mixture as JSON, which every later release can read."""
        stored.save(path, self._content())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Mixture:
        """Read what `save` wrote, onto the CPU.

        Raises:
            ValueError: If the file holds no valid mixture, or one of a newer version.
        """
        return stored.load(path, "mixture", cls._of)

    def _typical(self) -> figures.Figures | None:
        """Return the median figures of frames or channels. One that has an impulse does not count."""
        each = torch.stack(figures.half_maximum(_with_halo(self)), -1).reshape(-1, 3).tolist()
        return figures.typical(figures.Figures(*one) for one in each if one[0] > IMPULSE_WIDTH)

    def _mapped(self, change: Callable[..., Tensor], *others: Mixture) -> Mixture:
        """Return it with `change` applied to each of its tensors, beside those of the `others`."""
        each = {n: [getattr(one, n) for one in (self, *others)] for n in (*_TENSORS, "kernel_size")}
        return Mixture(**{n: change(*parts) for n, parts in each.items()}, family=self.family)

    def _shaped(self, *lead: int) -> Mixture:
        """Return it with these leading dimensions."""
        return self._mapped(lambda part: part.reshape((*lead, *part.shape[self.halo.ndim :])))

    def _to(self, device: torch.device) -> Mixture:
        return self._mapped(lambda part: moved(part, device))

    def _flat_like(self, like: Tensor) -> Mixture:
        """Return it with one leading dimension, and the device and dtype of `like`."""
        flat = self._shaped(self.halo.numel())
        return flat._mapped(lambda x: x.to(like if x.is_floating_point() else like.device))

    def _content(self) -> dict[str, Any]:
        content = {"format": FORMAT, "version": VERSION, "family": self.family}
        content["dtype"] = stored.dtype_name(self.weights)
        return content | {name: getattr(self, name).tolist() for name in ("kernel_size", *_TENSORS)}

    @classmethod
    def _of(cls, content: Any) -> Mixture:
        stored.check_header(content, FORMAT, VERSION)
        parts = {name: stored.numbers(content, name) for name in _TENSORS}
        sizes = torch.tensor(content["kernel_size"], device="cpu")
        mixture = cls(**parts, kernel_size=sizes, family=content["family"])
        mixture._check()
        return mixture

    def _check(self) -> None:
        shape = self.weights.shape
        found = self.means.shape, self.covariances.shape, self.halo.shape, self.kernel_size.shape
        if not shape or found != ((*shape, 2), (*shape, 2, 2), shape[:-1], shape[:-1]):
            raise ValueError("the shapes of its entries disagree")
        for side in self.kernel_size.unique().tolist():
            checks.drawable(shape[-1], checks.odd("kernel_size", side))
        if (self.weights < 0).any() or not (self.weights.sum(-1) > 0).all():
            raise ValueError("its weights must not be negative, nor all 0")
        if ((self.halo < 0) | (self.halo > 1)).any():
            raise ValueError("its halo must be from 0 to 1")
        if not (torch.linalg.eigvalsh(self.covariances) > 0).all():
            raise ValueError("a covariance is not positive definite")


def with_halo(core: Tensor, halo: Tensor, kernel_size: Tensor | int) -> Tensor:
    """Return `core` plus the part of the halo that falls on its grid, with unit sum."""
    size = core.shape[-1]
    axis = torch.arange(size, device=core.device, dtype=core.dtype) - size // 2
    kernel = core * (1 - halo)
    for share, width in HALO:
        variance = width**2 * kernel_size
        bell = (-0.5 * (axis[:, None] ** 2 + axis**2) / variance).clamp_min(-40).exp()
        kernel = kernel + halo * share / (2 * math.pi * variance) * bell
    return kernel / ops.total(kernel)


def to_gaussians(mixture: Mixture) -> Gaussians:
    (xx, xy), (_, yy) = (row.unbind(-1) for row in mixture.covariances.unbind(-2))
    x, y = mixture.means.unbind(-1)
    return Gaussians(mixture.weights.clamp_min(1e-30).log(), x, y, xx, xy, yy)


def _with_halo(mixture: Mixture) -> Gaussians:
    """Return the Gaussians of the whole PSF, which no grid bounds."""
    core, halo = to_gaussians(mixture), mixture.halo[..., None]
    shares, widths = halo.new_tensor(HALO).T
    variance = widths.square() * mixture.kernel_size[..., None]
    zero, log_mass = torch.zeros_like(variance), (halo * shares).clamp_min(1e-30).log()
    core = core._replace(log_mass=core.log_mass.log_softmax(-1) + (1 - halo).clamp_min(1e-30).log())
    wings = log_mass, zero, zero, variance, zero, variance
    return Gaussians(*(torch.cat(pair, -1) for pair in zip(core, wings, strict=True)))


def from_gaussians(gaussians: Gaussians, halo: Tensor, kernel_size: int, family: str) -> Mixture:
    weights, order = gaussians.log_mass.softmax(-1).sort(descending=True, stable=True)
    used = weights >= EMPTY_SHARE
    fields = zip(gaussians[1:], (0.0, 0.0, 1.0, 0.0, 1.0), strict=True)
    x, y, xx, xy, yy = (field.gather(-1, order).where(used, empty) for field, empty in fields)
    covariances = torch.stack([xx, xy, xy, yy], -1).unflatten(-1, (2, 2))
    sizes = torch.full_like(halo, kernel_size, dtype=torch.int64)
    return Mixture(weights * used, torch.stack([x, y], -1), covariances, halo, sizes, family)


def with_impulses(mixture: Mixture, marked: Tensor) -> Mixture:
    """Return `mixture` (B, ...) with a kernel of one pixel for the images that are `marked` (B,)."""
    first = torch.arange(mixture.weights.shape[-1], device=marked.device) == 0
    unit = torch.eye(2, device=marked.device, dtype=mixture.weights.dtype)
    covariances = (IMPULSE_VARIANCE * unit).where(first[:, None, None], unit)
    keep = ~marked.view(-1, *[1] * mixture.halo.ndim)
    return replace(
        mixture,
        weights=mixture.weights.where(keep, first),
        means=mixture.means.where(keep[..., None], 0),
        covariances=mixture.covariances.where(keep[..., None, None], covariances),
        halo=mixture.halo * keep[..., 0],
    )
