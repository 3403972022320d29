"""A blind fit fixes a kernel only up to a shift. This chooses that shift."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Share
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.model import Kernel


def centroid(pixels: Tensor, frames: int) -> Tensor:
    """Return the centroids (R, 2). An image's frames share one, since their offsets must stay."""
    flat = (pixels / ops.total(pixels)).flatten(1)
    centre = (flat[:, None] * monomials(pixels.shape[-1], flat)[1:3]).sum(-1)
    return centre.unflatten(0, (-1, frames)).mean(1).repeat_interleave(frames, 0)


@dataclass(frozen=True)
class Centring:
    pull: Share = 0.35  # towards the support's middle, so that a lopsided trail stays on the grid
    lost_light: Share = 0.004  # the most that the final centring may push off the grid

    def between_levels(self, kernel: Kernel, pixel: float | None) -> Kernel:
        """Keep the kernel on its grid, with its centroid on a multiple of `pixel` if given."""
        pixels = kernel.pixels
        middle = centroid(pixels, kernel.frames)
        support = (pixels / (0.1 * pixels.amax((1, 2), keepdim=True))).clamp_max(1).square()
        pull = self.pull * (1 - kernel.sky) * (centroid(support, kernel.frames) - middle)
        return kernel.shifted(-middle - (pull if pixel is None else (pull / pixel).round() * pixel))

    def at_last(self, kernel: Kernel) -> Kernel:
        """Put the centroid at the origin, so that the image is not shifted, if the grid allows."""
        pixels, frames, radius = kernel.pixels, kernel.frames, kernel.size // 2
        middle = centroid(pixels, frames)
        axis = torch.arange(kernel.size, device=pixels.device) - radius
        profiles = torch.stack([pixels.sum(1), pixels.sum(2).flip(1)], 1)
        outside = (axis - middle.round()[..., None]).abs() > radius
        lost = (profiles * outside).sum(-1).unflatten(0, (-1, frames)).mean(1)
        stay = (lost > self.lost_light).repeat_interleave(frames, 0) & (kernel.sky == 0)
        target = middle.round() * stay
        for _ in range(4):  # light that crosses the grid's edge moves the centroid again
            kernel = kernel.shifted(target - centroid(kernel.pixels, frames))
        return kernel
