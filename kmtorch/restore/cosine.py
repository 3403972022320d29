"""The last pass's denoiser: shrinkage in overlapping cosine blocks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive

BLOCK = 8


def cosine_matrix(like: Tensor) -> Tensor:
    """The orthonormal DCT-II."""
    index = torch.arange(BLOCK, device=like.device, dtype=like.dtype)
    matrix = (math.pi / BLOCK * index[:, None] * (index + 0.5)).cos()
    return matrix / matrix.norm(dim=1, keepdim=True)


def _damp(blocks: Tensor, limit: Tensor) -> Tensor:
    strength = ops.channel_mean(blocks * blocks).square()
    return blocks * (strength / (strength + limit))


@dataclass(frozen=True)
class CosineShrinkage:
    """c ← c·c⁴ / (c⁴ + (2σ)⁴), in brightness and in colour. Sides are multiples of 8."""

    chroma: Positive = (
        1.25  # colour varies more smoothly than brightness, so its threshold is higher
    )
    shifts: Count = 2  # block grids averaged per call; successive calls use other ones

    def __call__(self, images: Tensor, sigma: float, call: int) -> Tensor:
        matrix = cosine_matrix(images)
        rows, columns = images.shape[-2:]
        limit = images.new_ones(BLOCK, BLOCK)
        limit[0, 0] = 1e-20  # the block's mean always passes
        limit = limit.repeat(rows // BLOCK, columns // BLOCK) * (2 * sigma) ** 4

        def transform(values: Tensor, by: Tensor) -> Tensor:
            across = (values.reshape(-1, BLOCK) @ by.T).view(-1, BLOCK, columns)
            return (by @ across).view(images.shape)

        result = torch.zeros_like(images)
        for index in range(self.shifts):
            # Strides coprime to the block walk through all 64 grids.
            offset = index * BLOCK // self.shifts
            down, across = (offset + call) % BLOCK, (offset + 3 * call + call // BLOCK) % BLOCK
            blocks = transform(images.roll((down, across), (-2, -1)), matrix)
            if images.shape[1] == 1:
                kept = _damp(blocks, limit)
            else:
                grey = ops.channel_mean(blocks)
                kept = _damp(blocks - grey, limit * self.chroma**4).add_(_damp(grey, limit))
            result += transform(kept, matrix.T).roll((-down, -across), (-2, -1))
        return result / self.shifts
