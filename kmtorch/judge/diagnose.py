"""Judge an estimate without the sharp image. Each test returns one flag per image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Share, Weight
from kmtorch.evidence.reading import Reading
from kmtorch.kernels.shapes import RIM_LIGHT, core_light, rim_light
from kmtorch.prepare.scene import Scene

RAMP = 1 / 3  # the steepness of a smooth image; noise can hide even that


def _steepness(scene: Scene) -> Tensor:
    """Strong one-pixel differences over three-pixel ones, in the worst direction: 1/3 for a ramp."""
    image = scene.frames[:, 0].detach().mean(1, keepdim=True)
    rows, columns = image.shape[-2:]
    if min(rows, columns) < 8:
        return image.new_zeros(len(image))
    here, noise, ratios = image[..., :-3, 3:-3], 2 * scene.variance, []
    trust = scene.trust[..., :-3, 3:-3] + 1e-6
    share = ops.average(trust)
    for y, x in ((0, 1), (1, 0), (1, 1), (1, -1)):
        moments = []
        for step in (1, 3):
            there = image.narrow(2, y * step, rows - 3).narrow(3, 3 + x * step, columns - 6)
            squares = (there - here).square_().sub_(noise).square_()
            moment = ops.average(squares.mul_(trust)) / share - 2 * noise.square()
            moments.append(moment.clamp_min(0))
        ratios.append(moments[0] / (moments[1] + 1e-20))
    return torch.cat(ratios, 1).amin(1).sqrt().sqrt().flatten()


@dataclass(frozen=True)
class Structure:
    cell: Count = 4  # px
    least_signal: Weight = 0.5  # edge energy above the noise's own, in the weaker direction
    least_balance: Weight = 0.004  # of the weaker direction against the stronger

    def lacking(self, scene: Scene) -> Tensor:
        """Noise, ramps and parallel stripes leave the kernel undetermined."""
        cell = max(1, min(self.cell, min(scene.frames.shape[-2:]) // 8))
        coarse = ops.block_mean(scene.frames.detach().mean((1, 2))[:, None], cell)
        x, y = coarse.diff(dim=3), coarse.diff(dim=2)
        x, y = (x[..., 1:, :] + x[..., :-1, :]) / 2, (y[..., 1:] + y[..., :-1]) / 2
        x, y = x - ops.average(x), y - ops.average(y)
        xx, xy, yy = (ops.average(product) for product in (x * x, x * y, y * y))
        gap = ((xx - yy).square() / 4 + xy.square()).sqrt()
        noise = scene.variance / (cell**2 * scene.frames.shape[1])
        weak, strong = (xx + yy) / 2 - gap - noise, (xx + yy) / 2 + gap
        return (
            weak < (self.least_signal * noise + 1e-8).maximum(self.least_balance * strong)
        ).flatten()


@dataclass(frozen=True)
class Rim:
    light: Share = RIM_LIGHT  # the share that a kernel may have on its outermost two rings
    light_on_sky: Share = 0.06  # there, the halo models the wings

    def reached(self, scene: Scene, kernel: Tensor) -> Tensor:
        """`kernel` is (B, T, h, h)."""
        rim = rim_light(kernel).mean(1)
        return rim > self.light + (self.light_on_sky - self.light) * scene.sky.flatten()


@dataclass(frozen=True)
class Sharpness:
    """A kernel is an impulse if its brightest 3×3 pixels hold most of its light.

    Straight lines in a sharp scene leave streaks in its kernel. So less will do if the kernel
    hardly explains the spectrum, and less still if the edges are steep in every direction.
    """

    core: Share = 0.76
    unexplained: Weight = 0.45  # of the misfit that the spectrum has without any blur
    idle_core: Share = 0.47
    crispness: Share = 0.66  # of the light in 5×5 pixels is in that core; a mild blur has less
    least_samples: Weight = 3.0  # a smaller image's spectrum is too noisy to tell that alone
    least_confidence: Share = 0.5  # a search that failed ends in such a kernel too
    streaked_core: Share = 0.5
    steepness: Weight = 0.44
    useless: Weight = 0.7  # what a kernel leaves of the misfit beyond this counts like its core
    soft_core: Share = 0.7  # a photograph that is merely soft
    soft_steepness: Weight = 0.4  # a blur of 1 px is less steep

    def __call__(
        self, scene: Scene, kernel: Tensor, reading: Reading, confidence: Tensor, streaks: bool
    ) -> Tensor:
        """`streaks` says whether the kernel may hold any; one taken from stars does not."""
        core, around = (core_light(kernel.detach(), side).amin(1) for side in (3, 5))
        steepness, idle = _steepness(scene), reading.left > self.unexplained
        compact = (core > self.idle_core) & (core > self.crispness * around)
        compact &= (reading.samples > self.least_samples) & (confidence > self.least_confidence)
        compact &= (steepness > RAMP) & (reading.left < self.useless)  # streaks explain the lines
        excess = steepness - self.steepness + (reading.left - self.useless).clamp_min(0)
        steep = (steepness > self.steepness) & (core + excess > self.streaked_core)
        soft = (steepness > self.soft_steepness) & (core > self.soft_core)
        return (core > self.core) | ((idle & (compact | steep) | soft) & streaks)
