"""Whether an image has enough structure to estimate a blur from."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Weight
from kmtorch.observe.scene import CELL, Scene


@dataclass(frozen=True)
class Structure:
    """A test on the eigenvalues of the structure tensor, taken on cells of a few pixels."""

    least_signal: Weight = 0.5  # edge energy above the noise's own, in the weaker direction
    least_balance: Weight = 0.004  # of the weaker direction against the stronger

    def lacking(self, scene: Scene) -> Tensor:
        """Return which images (B,) leave the kernel open, as noise, ramps and stripes do."""
        cell = max(1, min(2 * CELL, min(scene.frames.shape[-2:]) // 8))
        coarse = ops.block_mean(scene.frames.detach().mean((1, 2))[:, None], cell)
        x, y = coarse.diff(dim=3), coarse.diff(dim=2)
        x, y = (x[..., 1:, :] + x[..., :-1, :]) / 2, (y[..., 1:] + y[..., :-1]) / 2
        x, y = x - ops.average(x), y - ops.average(y)
        xx, xy, yy = (ops.average(product) for product in (x * x, x * y, y * y))
        gap = ((xx - yy).square() / 4 + xy.square()).sqrt()
        noise = scene.variance / (cell**2 * scene.frames.shape[1])
        weak, strong = (xx + yy) / 2 - gap - noise, (xx + yy) / 2 + gap
        least = (self.least_signal * noise + 1e-8).maximum(self.least_balance * strong)
        return (weak < least).flatten()
