"""The last pass's denoiser: shrinkage in overlapping cosine blocks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Count

BLOCK = 8


@ops.table
def cosine_matrix(blocks: int, like: Tensor) -> Tensor:
    """Return the matrix of the orthonormal DCT-II, for this many blocks in a row."""
    index = torch.arange(BLOCK, device=like.device, dtype=like.dtype)
    matrix = (math.pi / BLOCK * index[:, None] * (index + 0.5)).cos()
    return torch.block_diag(*[matrix / matrix.norm(dim=1, keepdim=True)] * blocks)


@ops.table
def _means_pass(like: Tensor) -> Tensor:
    """Return one block's factors on the threshold: nearly 0 at its mean, and 1 elsewhere."""
    return (
        torch.arange(BLOCK**2, device=like.device).view(BLOCK, BLOCK).to(like.dtype).clamp(1e-20, 1)
    )


def _damp(blocks: Tensor, limit: Tensor) -> Tensor:
    strength = ops.channel_mean(blocks * blocks).square()
    return blocks * (strength / (strength + limit))


@dataclass(frozen=True)
class CosineShrinkage:
    """c ← c·c⁴ / (c⁴ + (2σ)⁴), in brightness and in colour. Sides are multiples of 8."""

    shifts: Count = 2  # block grids averaged per call; successive calls use other ones

    def __call__(self, images: Tensor, sigma: float, call: int) -> Tensor:
        rows, columns = images.shape[-2:]
        limit = (_means_pass(images) * (2 * sigma) ** 4).repeat(rows // BLOCK, columns // BLOCK)

        def transform(values: Tensor, back: bool) -> Tensor:
            # Two blocks at a time: BLAS is three times slower on rows as short as one.
            pair, one = (m.T if back else m for m in (cosine_matrix(n, images) for n in (2, 1)))
            across = ops.matmul(values.reshape(-1, 2 * BLOCK), pair.T).view(-1, BLOCK, columns)
            return ops.matmul(one, across).view(images.shape)

        result = torch.zeros_like(images)
        for index in range(self.shifts):
            # Strides coprime to the block walk through all 64 grids.
            offset = index * BLOCK // self.shifts
            down, across = (offset + call) % BLOCK, (offset + 3 * call + call // BLOCK) % BLOCK
            blocks = transform(images.roll((down, across), (-2, -1)), False)
            if images.shape[1] == 1:
                kept = _damp(blocks, limit)
            else:
                grey = ops.channel_mean(blocks)
                kept = _damp(blocks - grey, limit).add_(_damp(grey, limit))
            result += transform(kept, True).roll((-down, -across), (-2, -1))
        return result / self.shifts
