"""What a video's scanning leaves in a frame (C, H, W): two fields, and pixels that are not square."""

import torch
from torch import Tensor

from kmtorch import ops

ALTERNATION = 1.25  # noise alone gives 1, and a scene less
MOST_ASPECT = 4


def alternates(frame: Tensor, dim: int) -> bool:
    """Tell whether neighbours along `dim` differ more than pixels two apart, as in a comb or mosaic."""
    if (length := frame.shape[dim] - 2) < 6:
        return False
    near, far = (
        (frame.narrow(dim, step, length) - frame.narrow(dim, 0, length)).square().mean()
        for step in (1, 2)
    )
    return bool(near > ALTERNATION * far)


def fields(frame: Tensor) -> list[Tensor]:
    """Return the even rows and the odd ones, each with the others interpolated by a cubic."""
    rows, found = torch.arange(frame.shape[1], device=frame.device), []
    for parity in (0, 1):
        own, above = frame[:, parity::2], (rows - parity) // 2
        a, b, c, d = (own[:, (above + step).clamp(0, own.shape[1] - 1)] for step in (-1, 0, 1, 2))
        between = ((9 * (b + c) - a - d) / 16).clamp_(0, 1)
        found.append(frame.where((rows % 2 == parity)[:, None], between))
    return found


def squared(frame: Tensor, aspect: float) -> Tensor:
    """Stretch a frame whose pixels are `aspect` times as wide as high, so that they are square."""
    rows, columns = frame.shape[1:]
    shape = round(rows * max(1, 1 / aspect)), round(columns * max(1, aspect))
    return frame if shape == (rows, columns) else ops.resize(frame, shape).clamp_(0, 1)
