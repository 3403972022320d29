"""The error that JPEG or video compression left, measured at the seams of its blocks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.constants import Share, Weight

PERIOD = 8  # px; the blocks of every common codec are multiples or halves of it
LINES = 96  # about this many are sampled in each direction


@dataclass(frozen=True)
class Blocks:
    """Inside a block the image is smooth, so no other estimate sees this error.

    Unless it counts as noise, the seams pass for sharp edges.
    """

    error: Weight = 0.6  # its deviation, over that of the extra step at a seam
    regularity: Share = 0.45  # of the blocks have their largest step at the same place

    def __call__(self, frames: Tensor, scale: Tensor) -> Tensor:
        """The variance (B, 1, 1, 1, 1) in `frames / scale`; 0 where there is no grid."""
        both = self._seams(frames[:, :1], scale) * self._seams(frames[:, :1].mT, scale)
        mean = both.clamp_min(1e-30).sqrt() * (both > 0)  # the root of 0 has no gradient
        return (self.error**2 * mean).view(-1, 1, 1, 1, 1)

    def _seams(self, frames: Tensor, scale: Tensor) -> Tensor:
        # An odd stride visits every row of a block.
        lines = frames[..., :: frames.shape[-2] // LINES | 1, :] / scale
        steps = (lines.diff(3) / 2).nan_to_num(0, 0, 0).square().flatten(1, 3).mean(1)
        steps = steps[:, : steps.shape[1] // PERIOD * PERIOD].unflatten(1, (-1, PERIOD))
        ordered, places = steps.mean(1).sort(1)
        busy = steps.amax(2) > 0
        agreeing = ((steps.argmax(2) == places[:, -1:]) & busy).sum(1)
        regular = agreeing > (self.regularity * busy.sum(1)).clamp_min(5)
        return torch.where(regular, ordered[:, -1] - ordered[:, PERIOD // 2], 0)
