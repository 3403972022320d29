"""The transform in which the kernel's data term is diagonal."""

import math

import torch
from torch import Tensor

from kmtorch.ops import matmul


class Hartley:
    """The 2-D Hartley transform of h×h kernels on a (2h - 1)² grid, as two matrix products.

    It diagonalises A like the FFT does, but is real, which makes its gradient several times cheaper.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.size, self.length = size, 2 * size - 1
        index = torch.arange(self.length, device=like.device)
        turns = (index[:, None] * (index[:size] - size // 2)) % self.length
        angle = turns.to(like.dtype) * (2 * math.pi / self.length)
        cos, sin = angle.cos(), angle.sin()
        self.right = torch.cat([(cos + sin).T, (cos - sin).T], 1)
        self.left = torch.stack([cos, sin], 2).flatten(1)
        self.left_transposed = self.left.T

    def __call__(self, kernels: Tensor) -> Tensor:
        """Return the transposed transforms (R, (2h - 1)²) of flat kernels (R, h²)."""
        length, inner = self.left.shape
        half = matmul(kernels.reshape(-1, self.size), self.right)
        half = half.view(-1, inner, length).mT.contiguous().view(-1, inner)
        return matmul(half, self.left_transposed).view(-1, length * length)

    def adjoint(self, values: Tensor) -> Tensor:
        length, inner = self.left.shape
        half = matmul(values.reshape(-1, length), self.left)
        half = half.view(-1, length, inner).mT.contiguous().view(-1, 2 * length)
        return matmul(half, self.right.T).view(len(values), -1)
