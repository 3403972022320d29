"""A smooth displacement field between two views of a scene, by Lucas and Kanade's method.

A flow is (T, 2, h, w): pixels right and down, sampled on any grid that spans the image.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.constants import Count, Positive, Weight

REDUCTION = 2  # the flow is found on binned images, which a blurred scene loses nothing by


def displaced(images: Tensor, flow: Tensor, unit: float = 1.0, beyond: str = "border") -> Tensor:
    """images(p + flow(p)) for images (T, C, H, W) whose pixels are `unit` wide."""
    rows, columns = images.shape[-2:]
    steps = ops.resize(flow / unit, (rows, columns), "bilinear").unbind(1)
    x, y = (torch.arange(n, device=flow.device, dtype=flow.dtype) + 0.5 for n in (columns, rows))
    grid = torch.stack([(x + steps[0]) / columns, (y[:, None] + steps[1]) / rows], -1) * 2 - 1
    return functional.grid_sample(images, grid, "bicubic", beyond, align_corners=False)


def reduced(images: Tensor) -> Tensor:
    rows, columns = (side // REDUCTION for side in images.shape[-2:])
    return functional.adaptive_avg_pool2d(images, (rows, columns))


def _solved(sums: Tensor, pull: Tensor, prior: Tensor | float) -> Tensor:
    xx, xy, yy = sums[:, :1] + pull, sums[:, 1:2], sums[:, 2:3] + pull
    x, y = (sums[:, 3:] + pull * prior).split(1, 1)
    return torch.cat([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)


@dataclass(frozen=True)
class Flow:
    """argmin Σ window·(frame(p + u) - reference(p))² + stiffness·|u - u of a wider window|²."""

    smoothings: tuple[Positive, ...] = (5.0, 3.0, 1.6, 1.6)  # px, of the images in each step
    window: Positive = 7.0  # px, a Gaussian's σ
    wider: Positive = 3.0  # times that
    stiffness: Weight = 0.1  # of the mean squared slope; holds flat areas to their surroundings
    noise_stiffness: Weight = 0.3  # of the mean squared residual, likewise
    cell: Count = 2  # binned pixels between the flow's samples

    def __call__(
        self, frames: Tensor, known: Tensor, reference: Tensor, flow: Tensor | None
    ) -> Tensor:
        """The images (T or 1, 1, H, W) are `reduced`. `flow` is a first guess."""
        shape = frames.shape[-2] // self.cell, frames.shape[-1] // self.cell
        sigma = self.window / (REDUCTION * self.cell)
        flow = frames.new_zeros(len(frames), 2, *shape) if flow is None else flow
        for smoothing in self.smoothings:
            moved, still = (ops.gaussian(x, smoothing / REDUCTION) for x in (frames, reference))
            moved = displaced(moved, flow, REDUCTION)
            y, x = torch.gradient((moved + still) / (2 * REDUCTION), dim=(2, 3))
            residual = moved - still
            residual = residual - ops.average(residual * known) / (ops.average(known) + 1e-6)
            u, v = ops.resize(flow, (x.shape[-2], x.shape[-1]), "bilinear").split(1, 1)
            target = x * u + y * v - residual
            products = torch.cat([x * x, x * y, y * y, x * target, y * target], 1) * known
            sums = ops.gaussian(functional.adaptive_avg_pool2d(products, shape), sigma)
            pull = self.stiffness * ops.average(sums[:, :1] + sums[:, 2:3]) / 2 + 1e-12
            pull = (
                pull + self.noise_stiffness * ops.average(residual.square() * known) / smoothing**2
            )
            # On the pull's scale, so that a faint scene's determinants do not underflow.
            sums, pull = sums / pull, torch.ones_like(pull)
            whole = _solved(ops.average(sums), pull / 100, 0.0)
            flow = _solved(
                sums, pull, _solved(ops.gaussian(sums, self.wider * sigma), pull / 4, whole)
            )
        return flow
