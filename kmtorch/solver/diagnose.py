"""Judge an estimate without the sharp image. Each test returns one flag per image."""

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.solver.level import Scene

CELL = 4
LEAST_SIGNAL = 0.5  # edge energy above the noise's own, in the weaker direction
LEAST_BALANCE = 0.004  # of the weaker direction against the stronger
RIM_LIGHT = 0.035  # share of a kernel's light on its outermost two rings
SHARP_CORE = 0.8
SHARP_SLOPE = 0.3


def lacks_structure(scene: Scene) -> Tensor:
    """Noise, ramps and parallel stripes leave the kernel undetermined."""
    cell = max(1, min(CELL, min(scene.frames.shape[-2:]) // 8))
    coarse = fourier.block_mean(scene.frames.detach().mean((1, 2))[:, None], cell)
    x, y = coarse.diff(dim=3), coarse.diff(dim=2)
    x, y = (x[..., 1:, :] + x[..., :-1, :]) / 2, (y[..., 1:] + y[..., :-1]) / 2
    x, y = x - fourier.average(x), y - fourier.average(y)
    xx, xy, yy = (fourier.average(product) for product in (x * x, x * y, y * y))
    gap = ((xx - yy).square() / 4 + xy.square()).sqrt()
    noise = scene.variance / (cell**2 * scene.frames.shape[1])
    weak, strong = (xx + yy) / 2 - gap - noise, (xx + yy) / 2 + gap
    return (weak < (LEAST_SIGNAL * noise + 1e-8).maximum(LEAST_BALANCE * strong)).flatten()


def runs_off_grid(kernel: Tensor) -> Tensor:
    """`kernel` is (B, T, h, h)."""
    ring = 2 if kernel.shape[-1] > 11 else 1
    return 1 - kernel[..., ring:-ring, ring:-ring].sum((2, 3)).mean(1) > RIM_LIGHT


def is_sharp(scene: Scene, kernel: Tensor) -> Tensor:
    core = 9 * fourier.smooth(kernel.detach()).amax((2, 3)).amin(1)
    return core > SHARP_CORE
