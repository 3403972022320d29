"""What the loop needs of a kernel model. Rows are images × frames; kernels are (R, h, h)."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.kernels.energy import KernelEnergy
from kmtorch.kernels.gaussians import monomials

SUPPORT_PULL = 0.35  # towards the support's middle, so that a lopsided trail stays on the grid
LOST_LIGHT = 0.004  # the most that the final centring may push off the grid


class KernelModel(ABC):
    """`state` and `halo` are the unknowns, one row each; `sky` (R, 1) marks objects on a sky."""

    state: Tensor
    size: int

    def __init__(self, sky: Tensor, frames: int) -> None:
        self.sky, self.frames = sky, frames
        self.halo = torch.zeros_like(sky)

    @abstractmethod
    def kernel(self) -> Tensor:
        """Unit-sum kernels, without the halo."""

    @abstractmethod
    def fit(self, data: KernelEnergy, progress: float) -> Tensor:
        """One kernel step; returns each row's `Outcome`."""

    @abstractmethod
    def enlarge(self, factor: float, size: int, progress: float) -> None:
        """Move to the next level; `progress` is 1 at the finest."""

    @abstractmethod
    def shift(self, offset: Tensor) -> None:
        """Move by (R, 2) pixels, right and up."""

    def select(self, rows: Tensor) -> None:
        self.state, self.halo, self.sky = self.state[rows], self.halo[rows], self.sky[rows]

    def _centroid(self, kernel: Tensor) -> Tensor:
        """(R, 2), shared by an image's frames, whose offsets from each other must stay."""
        flat = (kernel / fourier.total(kernel)).flatten(1)
        centre = (flat[:, None] * monomials(self.size, flat)[1:3]).sum(-1)
        shared = centre.unflatten(0, (-1, self.frames)).mean(1)
        return shared.repeat_interleave(self.frames, 0)

    def centre(self, pixel: float | None) -> None:
        """Keep the kernel on its grid, with its centroid on a multiple of `pixel` if given."""
        kernel = self.kernel()
        centroid = self._centroid(kernel)
        support = (kernel / (0.1 * kernel.amax((1, 2), keepdim=True))).clamp_max(1).square()
        pull = SUPPORT_PULL * (1 - self.sky) * (self._centroid(support) - centroid)
        self.shift(-centroid - (pull if pixel is None else (pull / pixel).round() * pixel))

    def finish(self) -> None:
        """Put the centroid at the origin, so that the image is not shifted, if the grid allows."""
        kernel = self.kernel()
        centroid = self._centroid(kernel)
        axis = torch.arange(self.size, device=kernel.device) - self.size // 2
        profiles = torch.stack([kernel.sum(1), kernel.sum(2).flip(1)], 1)
        outside = (axis - centroid.round()[..., None]).abs() > self.size // 2
        lost = (profiles * outside).sum(-1).unflatten(0, (-1, self.frames)).mean(1)
        stay = (lost > LOST_LIGHT).repeat_interleave(self.frames, 0) & (self.sky == 0)
        target = centroid.round() * stay
        self.shift(target - centroid)
        for _ in range(3):  # light that crosses the grid's edge moves the centroid again
            self.shift(target - self._centroid(self.kernel()))
