"""Batched linear algebra that never waits for the host."""

import torch
from torch import Tensor


def cholesky_solve(right: Tensor, factor: Tensor) -> Tensor:
    """Solve LLᵀx = `right` for the lower triangular `factor` L.

    On CUDA, torch's own function goes through MAGMA up to version 2.11, which allocates and waits.
    """
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
