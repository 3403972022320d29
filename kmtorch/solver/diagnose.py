"""Judge an estimate without the sharp image. Each test returns one flag per image."""

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.solver.level import Scene

CELL = 4
LEAST_SIGNAL = 0.5  # edge energy above the noise's own, in the weaker direction
LEAST_BALANCE = 0.004  # of the weaker direction against the stronger
# The share of a kernel's light on its outermost two rings. On a sky, the halo models the wings.
RIM_LIGHT, RIM_LIGHT_ON_SKY = 0.012, 0.06
# A kernel is an impulse if its brightest 3×3 pixels hold this much. Straight lines in a sharp
# scene leave streaks in its kernel, so steep edges in every direction make up for some of it.
SHARP_CORE, STREAKED_CORE = 0.8, 0.5
SHARP_STEEPNESS = 0.44
SOFT_CORE, SOFT_STEEPNESS = 0.7, 0.4  # a photograph that is merely soft; a 1 px blur is less steep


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


def runs_off_grid(scene: Scene, kernel: Tensor) -> Tensor:
    """`kernel` is (B, T, h, h)."""
    ring = 2 if kernel.shape[-1] > 11 else 1
    rim = 1 - kernel[..., ring:-ring, ring:-ring].sum((2, 3)).mean(1)
    return rim > RIM_LIGHT + (RIM_LIGHT_ON_SKY - RIM_LIGHT) * scene.sky.flatten()


def _steepness(scene: Scene) -> Tensor:
    """Strong one-pixel differences over three-pixel ones, in the worst direction: 1/3 for a ramp."""
    image = scene.frames[:, 0].detach().mean(1, keepdim=True)
    rows, columns = image.shape[-2:]
    if min(rows, columns) < 8:
        return image.new_zeros(len(image))
    here, noise, ratios = image[..., :-3, 3:-3], 2 * scene.variance, []
    for y, x in ((0, 1), (1, 0), (1, 1), (1, -1)):
        moments = []
        for step in (1, 3):
            there = image.narrow(2, y * step, rows - 3).narrow(3, 3 + x * step, columns - 6)
            squares = (there - here).square_().sub_(noise).square_()
            moments.append((fourier.average(squares) - 2 * noise.square()).clamp_min(0))
        ratios.append(moments[0] / (moments[1] + 1e-20))
    return torch.cat(ratios, 1).amin(1).sqrt().sqrt().flatten()


def is_sharp(scene: Scene, kernel: Tensor, streaks: bool) -> Tensor:
    """`streaks` says whether the kernel may hold any; one taken from stars does not."""
    core = 9 * fourier.smooth(kernel.detach()).amax((2, 3)).amin(1)
    steepness = _steepness(scene)
    streaked = (steepness > SHARP_STEEPNESS) & (core + steepness - SHARP_STEEPNESS > STREAKED_CORE)
    soft = (steepness > SOFT_STEEPNESS) & (core > SOFT_CORE)
    return (core > SHARP_CORE) | ((streaked | soft) & streaks)
