"""Whether an image has enough structure to estimate a blur from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Weight
from kmtorch.observe.scene import CELL, Scene


def _tensor(scene: Scene, cell: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the structure tensor's xx, xy and yy on cells of this side, with y down the rows."""
    cell = max(1, min(cell, min(scene.frames.shape[-2:]) // 8))
    coarse = ops.block_mean(scene.frames.mean((1, 2))[:, None], cell)
    x, y = coarse.diff(dim=3), coarse.diff(dim=2)
    x, y = (x[..., 1:, :] + x[..., :-1, :]) / 2, (y[..., 1:] + y[..., :-1]) / 2
    x, y = x - ops.average(x), y - ops.average(y)
    return ops.average(x * x), ops.average(x * y), ops.average(y * y)


def along_lines(scene: Scene, size: int) -> Tensor:
    """Return a⁴·s² as weights (B, 3) on x², xy and y², for the distance s along the scene's lines.

    Those have the share a of the edges. A trail makes lines only at a fine scale, and rows of print
    only at a coarse one, so a is the lesser of those on a sixth and on half of the kernel's `size`.
    """
    fine, coarse = (
        (torch.cat([yy - xx, 2 * xy], 1) / (xx + yy + 1e-12)).flatten(1)
        for xx, xy, yy in (_tensor(scene, size // part) for part in (6, 2))
    )
    lesser = fine.where(ops.dot(fine, fine) < ops.dot(coarse, coarse), coarse)
    (cos, sin), share = lesser.split(1, 1), lesser.norm(dim=1, keepdim=True)
    return torch.cat([share + cos, 2 * sin, share - cos], 1) * (share**3 / 2)


@dataclass(frozen=True)
class Structure:
    """A test on the eigenvalues of the structure tensor, taken on cells of a few pixels."""

    least_signal: Weight = 0.5  # edge energy above the noise's own, in the weaker direction
    least_balance: Weight = 0.004  # of the weaker direction against the stronger

    def lacking(self, scene: Scene) -> Tensor:
        """Return which images (B,) leave the kernel open, as noise, ramps and stripes do."""
        return self.margin(scene) < 1

    def margin(self, scene: Scene) -> Tensor:
        """Return each image's edge energy (B,) in its weaker direction, over the least that serves."""
        cell = max(1, min(2 * CELL, min(scene.frames.shape[-2:]) // 8))
        xx, xy, yy = (part.detach() for part in _tensor(scene, cell))
        gap = ((xx - yy).square() / 4 + xy.square()).sqrt()
        noise = scene.variance / (cell**2 * scene.frames.shape[1])
        weak, strong = (xx + yy) / 2 - gap - noise, (xx + yy) / 2 + gap
        least = (self.least_signal * noise + 1e-8).maximum(self.least_balance * strong)
        return (weak / least).flatten()
