"""The data at one scale."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.model import Kernel, KernelModel
from kmtorch.ops import fourier
from kmtorch.prepare.scene import Scene
from kmtorch.priors.problem import LatentProblem


class Rung(NamedTuple):
    """A level's place in its schedule."""

    number: int  # from 0 on the coarsest
    levels: int
    zoom: float  # its size against the image's
    full_size: int  # the kernel's side on the finest level

    @property
    def ascent(self) -> float:
        """From 0 on the coarsest level to 1 on the finest."""
        return self.number / (self.levels - 1) if self.levels > 1 else 1.0

    @property
    def size(self) -> int:
        return max(3, 2 * math.ceil((self.full_size * self.zoom - 1) / 2 - 1e-6) + 1)


class Round(NamedTuple):
    number: int  # from 0 on each level
    progress: float  # from 0 in the first round to 1 after the last
    ascent: float  # the same in a pyramid, and 0 without one
    weight: Tensor  # (B, 1, 1, 1), of the image prior
    from_blurred: bool  # the latent image is the blurred one


class Posed(NamedTuple):
    problem: LatentProblem
    transfer: Tensor  # (B, T, 1, H, W'), of the kernel with its halo


class Level:
    def __init__(self, scene: Scene, rung: Rung, model: KernelModel, border: float) -> None:
        """Edges within `border` kernel sizes of the frame's border are masked."""
        self.rung, self.sky, self.size = rung, scene.sky, rung.size
        frames, trust, variance, *_ = scene.zoomed(rung.zoom)
        rows, columns = frames.shape[-2:]
        self.inside = ..., slice(rows), slice(columns)
        self.shape = ops.canvas(frames, self.size, self.size)
        extended = ops.extend(frames, self.shape)
        self.spectrum, self.blurred = fourier.forward(extended), extended.mean(1)
        self.laplacian = fourier.laplacian(self.shape, frames)
        self.hartley = Hartley(self.size, frames)
        self.wings = model.wings(rung.full_size, self.shape, frames, rung.zoom)

        margin = min(round(border * self.size), (min(rows, columns) - 2) // 3)
        inner = trust[..., margin : rows - margin - 1, margin : columns - margin - 1]
        self.mask = ops.pad(functional.pad(inner, (margin, 0, margin, 0)), self.shape)
        self.variance = variance / frames.shape[1]
        contrast = ops.average(ops.energy(ops.gradient(self.blurred)) * self.mask)
        self.contrast = (contrast - 3 * self.variance).clamp_min(1e-5)

    def transfer(self, kernel: Kernel) -> Tensor:
        """(B, T, 1, H, W')."""
        pixels = kernel.pixels.unflatten(0, (-1, kernel.frames))
        if self.wings is None:
            return fourier.transfer(pixels, self.shape)[:, :, None]
        halo = kernel.halo.view(-1, kernel.frames, 1, 1)
        return (fourier.transfer(pixels * (1 - halo), self.shape) + halo * self.wings)[:, :, None]

    def pose(self, kernel: Kernel, weight: Tensor, progress: float) -> Posed:
        """The latent step's problem under `kernel`."""
        transfer = self.transfer(kernel)
        data = ops.frame_mean(ops.Factor(transfer).conjugate_times(self.spectrum))
        power = ops.frame_mean(fourier.power(transfer))
        pixels = kernel.pixels.unflatten(0, (-1, kernel.frames))
        public = self.blurred, weight, self.variance, pixels, progress
        return Posed(LatentProblem(*public, data, power, self.laplacian, self.contrast), transfer)

    def residual(self, image: Tensor, transfer: Tensor) -> Tensor:
        """(I*K - B)², averaged over frames and channels: (B, 1, H, W)."""
        spectrum = ops.Factor(transfer).times(fourier.forward(image)[:, None]) - self.spectrum
        return ops.channel_mean(ops.frame_mean(fourier.inverse(spectrum, self.shape).square()))
