"""Whether an image holds display values. Blur acts on light, so those are deblurred as light.

Nobody stores linear light as a colour JPEG, and its traces outlast a copy to another format.
"""

import math

import torch
from torch import Tensor

from kmtorch import ops

BLOCK = 8  # px; colour is mostly stored at half the resolution, so its blocks are twice that
SIDE = 512  # px of the middle are read
SIGNIFICANCE = 3.0  # standard errors


def _grid(planes: Tensor, period: int, orders: range) -> Tensor:
    """Student's t (B,) for blocks of `period` along the rows, within which fine detail is missing."""
    place = torch.arange(period, device=planes.device, dtype=planes.dtype)[:, None] + 0.5
    order = torch.arange(orders.start, orders.stop, device=planes.device)
    cosines = (math.pi / period * order * place).cos() * (2 / period) ** 0.5
    detail = ops.matmul(planes.unfold(2, period, 1), cosines).square().mean(3)
    logs = (detail + 1e-7).log().mean(1)
    logs = logs[:, : logs.shape[1] // period * period].unflatten(1, (-1, period))
    logs = logs - logs.mean(2, keepdim=True)
    return (-logs.mean(1) / (logs.std(1) / logs.shape[1] ** 0.5 + 1e-3)).amax(1)


def was_jpeg(images: Tensor) -> Tensor:
    """(B,), for images (B, C, H, W): they are RGB from 0 to 1, and show a JPEG's blocks both ways."""
    rows, columns = images.shape[-2:]
    if images.shape[1] != 3 or min(rows, columns) < 12 * BLOCK:
        return torch.zeros_like(images[:, 0, 0, 0], dtype=torch.bool)
    middle = ops.centred_on(images, (min(rows, SIDE), min(columns, SIDE))).nan_to_num(0, 0, 0)
    red, green, blue = middle.unbind(1)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    grids = (luma, BLOCK, range(5, 8)), (blue - luma, 2 * BLOCK, range(7, 8))
    found = [_grid(x, n, orders).minimum(_grid(x.mT, n, orders)) for x, n, orders in grids]
    in_range = ((middle >= 0) & (middle <= 1)).flatten(1).all(1)
    return in_range & (found[0].maximum(found[1]) > SIGNIFICANCE)
