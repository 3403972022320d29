"""Sums and means that keep their dimensions, so that they broadcast over a batch."""

from torch import Tensor


def total(values: Tensor) -> Tensor:
    """Return the sum over the last two dimensions."""
    return values.sum((-2, -1), keepdim=True)


def average(values: Tensor) -> Tensor:
    """Return the mean over the last two dimensions."""
    return values.mean((-2, -1), keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner products (B, 1) of the rows of two tensors (B, P)."""
    return (a * b).sum(-1, keepdim=True)
