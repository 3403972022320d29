"""Periodic finite differences on the last two dimensions."""

import torch
from torch import Tensor

from kmtorch.ops.windows import channel_mean, neighbours


def gradient(images: Tensor) -> Tensor:
    """Periodic forward differences, along the columns then down the rows: (2, ...)."""
    if images.requires_grad:
        return torch.stack([images.roll(-1, -1), images.roll(-1, -2)]) - images
    field = images.new_empty(2, *images.shape)
    for plane, dim in zip(field, (-1, -2), strict=True):  # in one pass, without shifted copies
        for here, ahead in neighbours(images.shape[dim]):
            torch.sub(
                images.narrow(dim, *ahead), images.narrow(dim, *here), out=plane.narrow(dim, *here)
            )
    return field


def gradient_adjoint(field: Tensor) -> Tensor:
    result = (field[0] + field[1]).neg_()
    for plane, dim in zip(field, (-1, -2), strict=True):
        for here, ahead in neighbours(plane.shape[dim]):
            result.narrow(dim, *ahead).add_(plane.narrow(dim, *here))
    return result


def energy(field: Tensor) -> Tensor:
    """A gradient field's squared length, averaged over channels: (2, B, C, H, W) -> (B, 1, H, W)."""
    across, down = field.unbind(0)
    return channel_mean((across * across).addcmul_(down, down))
