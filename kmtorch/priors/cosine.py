"""The last pass's denoiser: shrinkage in overlapping cosine blocks."""

import math

import torch
from torch import Tensor

from kmtorch import fourier

BLOCK = 8
CHROMA = 1.25  # colour varies more smoothly than brightness, so its threshold is higher
SHIFTS = 2  # block grids averaged per call; successive calls use other ones


def cosine_matrix(like: Tensor) -> Tensor:
    """The orthonormal DCT-II."""
    index = torch.arange(BLOCK, device=like.device, dtype=like.dtype)
    matrix = (math.pi / BLOCK * index[:, None] * (index + 0.5)).cos()
    return matrix / matrix.norm(dim=1, keepdim=True)


def _damp(blocks: Tensor, limit: Tensor) -> Tensor:
    strength = fourier.channel_mean(blocks * blocks).square()
    return blocks * (strength / (strength + limit))


def shrink_blocks(images: Tensor, threshold: Tensor | float, call: int) -> Tensor:
    """Damp coefficients under `threshold`, in brightness and in colour. Sides are multiples of 8."""
    matrix = cosine_matrix(images)
    rows, columns = images.shape[-2:]
    limit = images.new_ones(BLOCK, BLOCK)
    limit[0, 0] = 1e-20  # the block's mean always passes
    limit = limit.repeat(rows // BLOCK, columns // BLOCK) * threshold**4

    def transform(values: Tensor, by: Tensor) -> Tensor:
        across = (values.reshape(-1, BLOCK) @ by.T).view(-1, BLOCK, columns)
        return (by @ across).view(images.shape)

    result = torch.zeros_like(images)
    for index in range(SHIFTS):
        # Strides coprime to the block walk through all 64 grids.
        offset = index * BLOCK // SHIFTS
        down, across = (offset + call) % BLOCK, (offset + 3 * call + call // BLOCK) % BLOCK
        blocks = transform(images.roll((down, across), (-2, -1)), matrix)
        if images.shape[1] == 1:
            kept = _damp(blocks, limit)
        else:
            grey = fourier.channel_mean(blocks)
            kept = _damp(blocks - grey, limit * CHROMA**4).add_(_damp(grey, limit))
        result += transform(kept, matrix.T).roll((-down, -across), (-2, -1))
    return result / SHIFTS
