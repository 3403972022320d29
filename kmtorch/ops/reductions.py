"""Sums and means that keep their dimensions, so that they broadcast over a batch."""

from torch import Tensor


def total(values: Tensor) -> Tensor:
    """The sum over the last two dimensions."""
    return values.sum((-2, -1), keepdim=True)


def average(values: Tensor) -> Tensor:
    """The mean over the last two dimensions."""
    return values.mean((-2, -1), keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row-wise inner product, (B, P) -> (B, 1)."""
    return (a * b).sum(-1, keepdim=True)
