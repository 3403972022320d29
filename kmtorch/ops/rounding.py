"""Arithmetic that gives an image the same bits wherever in a batch it stands.

The loop's hard thresholds grow a difference in the last bit into a visible one, so a result
would otherwise depend on its neighbours in the batch. Each function here stands for a plain
torch operation whose rounding depends on position or on the batch's size.
"""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.ops.precision import matmul

ROW_BLOCK = 4  # BLAS rounds a product's rows alike only in whole blocks of this many


def spare_rows(count: int) -> int:
    """How many rows to add to an image's `count`, so that a matrix product sees whole blocks."""
    return -count % ROW_BLOCK


class Factor:
    """A spectrum to multiply by, as its real and imaginary parts.

    A plain complex product rounds differently at the ends of a thread's share of the work.
    """

    def __init__(self, spectrum: Tensor) -> None:
        self.real = spectrum.real.to(spectrum.dtype)
        self.imaginary = spectrum - self.real

    def times(self, other: Tensor) -> Tensor:
        return (other * self.real).addcmul_(other, self.imaginary)

    def conjugate_times(self, other: Tensor) -> Tensor:
        return (other * self.real).addcmul_(other, self.imaginary, value=-1)


def total(values: Tensor) -> Tensor:
    """The sum over the last two dimensions, kept.

    One after the other, since a joint sum splits across threads by the batch's size.
    """
    return values.sum(-1, keepdim=True).sum(-2, keepdim=True)


def average(values: Tensor) -> Tensor:
    return total(values) / (values.shape[-1] * values.shape[-2])


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row-wise inner product, (B, P) -> (B, 1). `bmm` rounds by the batch's size."""
    return (a * b).sum(-1, keepdim=True)


def raised(base: Tensor, exponent: float) -> Tensor:
    """`base ** exponent`. `pow` rounds differently in its vectorised bulk and its scalar tail."""
    return (base.log() * exponent).exp()


def product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, for rows (..., k, n) of a whole batch and one matrix (n, m)."""
    count = rows.shape[-2]
    if torch.compiler.is_compiling() or not spare_rows(count):
        return matmul(rows.contiguous(), matrix)
    return matmul(functional.pad(rows, (0, 0, 0, spare_rows(count))).contiguous(), matrix)[
        ..., :count, :
    ]
