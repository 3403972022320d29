"""Periodic finite differences on the last two dimensions."""

import torch
from torch import Tensor

from kmtorch.ops.windows import channel_mean, neighbours


def gradient(images: Tensor) -> Tensor:
    """Return periodic forward differences (2, ...), along the columns and then down the rows."""
    if torch.compiler.is_compiling():  # it vectorises slices, and not a roll
        return torch.stack([images.diff(1, d, append=images.narrow(d, 0, 1)) for d in (-1, -2)])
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
    if torch.compiler.is_compiling():
        x, y = (
            f.diff(1, d, prepend=f.narrow(d, -1, 1)) for f, d in ((field[0], -1), (field[1], -2))
        )
        return -(x + y)
    result = torch.sub(field[0].roll(1, -1), field[0]).sub_(field[1])
    for here, ahead in neighbours(field.shape[-2]):
        result.narrow(-2, *ahead).add_(field[1].narrow(-2, *here))
    return result


def energy(field: Tensor) -> Tensor:
    """Return the squared length (B, 1, H, W) of gradients (2, B, C, H, W), averaged over channels."""
    across, down = field.unbind(0)
    return channel_mean((across * across).addcmul_(down, down))
