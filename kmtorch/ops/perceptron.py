"""The small networks whose weights come with the package."""

from collections.abc import Sequence
from functools import cache
from importlib import resources

import numpy as np
from torch import Tensor
from torch.nn import functional

from kmtorch.libraries import NPY_LOCK
from kmtorch.ops.precision import matmul
from kmtorch.ops.tables import table


def network(values: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Run a perceptron, in which each layer's last row is its bias."""
    for number, layer in enumerate(layers):
        hidden = functional.silu(values) if number else values
        values = matmul(hidden, layer[..., :-1, :]) + layer[..., -1:, :]
    return values


@cache
def _arrays(name: str) -> list[np.ndarray]:
    with (
        NPY_LOCK,
        (resources.files("kmtorch") / name).open("rb") as file,
        np.load(file, allow_pickle=False) as arrays,
    ):
        return [arrays[key] for key in arrays.files]


@table
def _array(name: str, number: int, like: Tensor) -> Tensor:
    return like.new_tensor(_arrays(name)[number])


def stored(name: str, like: Tensor) -> list[Tensor]:
    """Return the arrays in the package's file of this `name`, with the device and dtype of `like`."""
    return [_array(name, number, like) for number in range(len(_arrays(name)))]
