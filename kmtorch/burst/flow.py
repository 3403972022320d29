"""A smooth displacement field between two views of a scene, by Lucas and Kanade's method.

A flow is (T, 2, h, w): pixels right and down, sampled on any grid that spans the image.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Positive, Steps, Weight

REDUCTION = 2  # the flow is found on binned images, which a blurred scene loses nothing by


def displaced(images: Tensor, flow: Tensor, unit: float = 1.0, beyond: str = "border") -> Tensor:
    """Return images(p + flow(p)) for images (T, C, H, W) whose pixels are `unit` wide."""
    rows, columns = images.shape[-2:]
    steps = ops.resize(flow / unit, (rows, columns), "bilinear").unbind(1)
    x, y = (torch.arange(n, device=flow.device, dtype=flow.dtype) + 0.5 for n in (columns, rows))
    grid = torch.stack([(x + steps[0]) / columns, (y[:, None] + steps[1]) / rows], -1) * 2 - 1
    return functional.grid_sample(images, grid, "bicubic", beyond, align_corners=False)


def reduced(images: Tensor) -> Tensor:
    """Return the images at half their size. MPS cannot pool where a side is odd."""
    rows, columns = images.shape[-2:]
    if rows % REDUCTION or columns % REDUCTION:
        return ops.resize(images, (rows // REDUCTION, columns // REDUCTION), "bilinear")
    return ops.block_mean(images, REDUCTION)


def _solved(sums: Tensor, pull: Tensor, prior: Tensor | float) -> Tensor:
    xx, xy, yy = sums[:, :1] + pull, sums[:, 1:2], sums[:, 2:3] + pull
    x, y = (sums[:, 3:] + pull * prior).split(1, 1)
    return torch.cat([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)


@dataclass(frozen=True)
class Flow:
    """argmin Σ window·(frame(p + u) - reference(p))² + pull·|u - u of a window twice as wide|².

    The images are smoothed less in each step. The pull holds flat and noisy areas to their
    surroundings: it is `stiffness` times the mean squared residual and half that of the slope.
    """

    window: Positive = 7.0  # px, a Gaussian's σ
    steps: Steps = 4
    stiffness: Weight = 0.3

    def __call__(self, frames: Tensor, known: Tensor, reference: Tensor) -> Tensor:
        """Return the flow from `frames` (T, 1, H, W) to the `reference`, which are both `reduced`."""
        shape = frames.shape[-2] // REDUCTION, frames.shape[-1] // REDUCTION
        sigma = self.window / (REDUCTION * REDUCTION)
        flow = frames.new_zeros(len(frames), 2, *shape)
        for smoothing in (self.window / 2 ** (step / 2 + 0.5) for step in range(self.steps)):
            moved, still = (ops.gaussian(x, smoothing / REDUCTION) for x in (frames, reference))
            moved = displaced(moved, flow, REDUCTION)
            y, x = torch.gradient((moved + still) / (2 * REDUCTION), dim=(2, 3))
            residual = moved - still
            residual = residual - ops.average(residual * known) / (ops.average(known) + 1e-6)
            u, v = ops.resize(flow, (x.shape[-2], x.shape[-1]), "bilinear").split(1, 1)
            target = x * u + y * v - residual
            products = torch.cat([x * x, x * y, y * y, x * target, y * target], 1) * known
            sums = ops.gaussian(reduced(products), sigma)
            pull = self.stiffness * ops.average(sums[:, :1] + sums[:, 2:3]) / 4 + 1e-12
            pull = pull + self.stiffness * ops.average(residual.square() * known) / smoothing**2
            # On the pull's scale, so that a faint scene's determinants do not underflow.
            sums, pull = sums / pull, torch.ones_like(pull)
            whole = _solved(ops.average(sums), pull / 100, 0.0)
            flow = _solved(sums, pull, _solved(ops.gaussian(sums, 2 * sigma), pull / 4, whole))
        return flow
