"""Formulas of degree two, evaluated in a few operations however many terms they have.

A mixture's formulas work on a few hundred numbers, so their time is that of dispatching each product
and sum, and of the three or four that autograd makes of each.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from kmtorch.ops.precision import matmul
from kmtorch.ops.tables import table


class Quadratic:
    """Evaluate `formulas` of v (..., n) as (v ⊗ v)·C. Each term is a product of two entries of v.

    So for a linear term or a constant, v holds a 1.

    >>> import torch
    >>> area = Quadratic(3, lambda one, a, b: [a * b + one * one, one * a])
    >>> area(torch.tensor([[1.0, 2.0, 3.0]])).tolist()
    [[7.0, 2.0]]
    """

    def __init__(self, inputs: int, formulas: Callable[..., Sequence[Any]]) -> None:
        unit = np.eye(inputs)
        plus, minus = (
            np.stack(formulas(*(unit[:, :, None] + sign * unit[:, None])), -1) for sign in (1, -1)
        )
        # By the polarisation identity.
        matrix = ((plus - minus) / 4).reshape(inputs**2, -1).tolist()
        self.coefficients = table(lambda like: like.new_tensor(matrix))

    def __call__(self, values: Tensor) -> Tensor:
        pairs = (values[..., None] * values[..., None, :]).flatten(-2)
        return matmul(pairs, self.coefficients(values))
