"""What the layers share."""

import math

import torch
from torch import Tensor

from kmtorch import arrays, checks


class Layer(torch.nn.Module):
    _version = 1  # of the `state_dict`, which torch records in its metadata

    def _add_weight(self, name: str, value: float, learnable: bool) -> None:
        """Keep a positive weight as its logarithm, under one key whether learnable or not."""
        log = torch.tensor(math.log(checks.number(name, value, 0, strict=True)))
        if checks.flag("learnable", learnable):
            self.register_parameter(f"log_{name}", torch.nn.Parameter(log))
        else:
            self.register_buffer(f"log_{name}", log)


def as_batch(images: Tensor) -> Tensor:
    arrays.check_tensor(images, "images")
    return images[(None,) * (4 - images.ndim)]
