"""The data at one scale."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.model import Kernel, KernelModel
from kmtorch.observe.scene import Scene
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from kmtorch.priors.ground import Ground
from kmtorch.priors.problem import LatentProblem
from kmtorch.select.structure import along_lines


class Scale(NamedTuple):
    """A level's place in its schedule."""

    number: int  # from 0 on the coarsest
    levels: int
    zoom: float  # its size against the image's
    full_size: int  # the kernel's side on the finest level

    @property
    def fineness(self) -> float:
        """The fineness runs from 0 on the coarsest level to 1 on the finest."""
        return self.number / (self.levels - 1) if self.levels > 1 else 1.0

    @property
    def size(self) -> int:
        return max(3, 2 * math.ceil((self.full_size * self.zoom - 1) / 2 - 1e-6) + 1)


class Round(NamedTuple):
    number: int  # from 0 on each level
    progress: float  # from 0 in the first round to 1 after the last
    fineness: float  # the same in a pyramid, and 0 without one
    weight: Tensor  # (B, 1, 1, 1), of the image prior
    from_blurred: bool  # the latent image is the blurred one
    ground: Ground | None = None


class Level:
    def __init__(self, scene: Scene, scale: Scale, model: KernelModel, border: float) -> None:
        """Take a `scene` at that scale, and mask the edges within `border` kernel sizes of its rim."""
        self.scale, self.sky, self.size = scale, scene.sky, scale.size
        frames, trust, variance, *_ = scene
        rows, columns = frames.shape[-2:]
        self.inside = ..., slice(rows), slice(columns)
        self.shape = ops.canvas(frames, self.size, self.size)
        extended = ops.extend(frames, self.shape)
        self.spectrum, self.blurred = fourier.forward(extended), extended.mean(1)
        self.laplacian = fourier.laplacian(self.shape, frames)
        self.hartley = Hartley(self.size, frames)
        self.wings = model.wings(scale.full_size, self.shape, frames, scale.zoom)

        margin = min(round(border * self.size), min(rows, columns) // 16)
        inner = trust[..., margin : rows - margin - 1, margin : columns - margin - 1]
        self.mask = ops.pad(functional.pad(inner, (margin, 0, margin, 0)), self.shape)
        self.variance = variance / frames.shape[1]
        contrast = ops.average(ops.energy(ops.gradient(self.blurred)) * self.mask)
        self.contrast = (contrast - 3 * self.variance).clamp_min(1e-5)
        self.lines = along_lines(scene, self.size).repeat_interleave(frames.shape[1], 0)

    def blur(self, kernel: Kernel) -> Convolution:
        share = kernel.halo.view(-1, kernel.frames, 1, 1)
        halo = None if self.wings is None else (share, self.wings)
        blur = Convolution.of(kernel.pixels.unflatten(0, (-1, kernel.frames)), self.shape, halo)
        return Convolution(blur.otf, self.shape, self.laplacian)

    def problem(self, kernel: Kernel, step: Round) -> LatentProblem:
        """Return the latent step's problem under `kernel`."""
        blur, pixels = self.blur(kernel), kernel.pixels.unflatten(0, (-1, kernel.frames))
        _ = blur.power  # it is kept, so a checkpoint must not be the first to ask for it
        public = self.blurred, step.weight, self.variance, pixels, step.progress
        data = blur.adjoint_spectrum(self.spectrum)
        return LatentProblem(*public, blur, data, self.contrast, step.ground)

    def residual(self, image: Tensor, kernel: Kernel) -> Tensor:
        """Return (I*K - B)², averaged over frames and channels: (B, 1, H, W)."""
        spectrum = self.blur(kernel).forward_spectrum(fourier.forward(image)) - self.spectrum
        return ops.channel_mean(ops.frame_mean(fourier.inverse(spectrum, self.shape).square()))
