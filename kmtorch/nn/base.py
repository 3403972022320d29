"""What the layers share."""

import math
from typing import Any

import torch
from torch import Tensor

from kmtorch.config import checks
from kmtorch.io import arrays


class Layer(torch.nn.Module):
    _version = 1  # of the `state_dict`, which torch records in its metadata

    def _add_weight(self, name: str, value: float, learnable: bool) -> None:
        """Keep a positive weight as its logarithm, under one key whether learnable or not."""
        self._add_log(
            name, torch.tensor(math.log(checks.number(name, value, 0, strict=True))), learnable
        )

    def _add_factors(self, name: str, count: int, learnable: bool) -> None:
        """The same for several weights that start at 1."""
        self._add_log(name, torch.zeros(count), learnable)

    def _add_log(self, name: str, log: Tensor, learnable: bool) -> None:
        if checks.flag("learnable", learnable):
            self.register_parameter(f"log_{name}", torch.nn.Parameter(log))
        else:
            self.register_buffer(f"log_{name}", log)


def as_batch(images: Tensor) -> Tensor:
    arrays.check_tensor(images, "images")
    return images[(None,) * (4 - images.ndim)]


def per_image(name: str, given: Any, log_own: Tensor, images: Tensor) -> Tensor:
    """A positive weight (B, 1, 1, 1) for `images`: the one given to a call, or else the layer's own."""
    if given is None:
        weight = log_own.to(images, copy=True).exp()
    elif isinstance(given, Tensor):
        if given.numel() not in (1, images.shape[0]):
            raise ValueError(
                f"{name} must be one number, or {len(images)} for one per image; "
                f"got {tuple(given.shape)}"
            )
        weight = given.to(images, copy=True)
    else:
        weight = images.new_full((), checks.number(name, given, 0, strict=True))
    return weight.reshape(-1, 1, 1, 1).expand(images.shape[0], -1, -1, -1)
