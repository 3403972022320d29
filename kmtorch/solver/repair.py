"""Missing and hot pixels: find them, and fill them from their neighbours."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.solver.survey import Survey

HOT_SIGMAS = 6.0
HOT_LEAST = 0.03  # of the range; a fainter spike does not ring visibly
HOT_ISOLATION = 4.0  # a star of width 0.7 px, about the sharpest that optics give, scores 2.8


def fill(values: Tensor, known: Tensor) -> Tensor:
    """Interpolate where `known` (0 to 1) is 0, from ever coarser averages."""
    shape = values.shape[-2], values.shape[-1]
    if max(shape) == 1:
        return values
    planes = torch.stack([values * known, known]).reshape(2, -1, *shape)
    sums, counts = functional.avg_pool2d(planes, 2, ceil_mode=True)
    coarse = fill(sums / counts.clamp_min(1e-6), (4 * counts).clamp_max(1))
    guess = fourier.resize(coarse, shape, "bilinear").reshape(values.shape)
    return values * known + guess * (1 - known)


def _surroundings(values: Tensor) -> Tensor:
    planes = values.reshape(-1, 1, *values.shape[-2:])
    padded = functional.pad(planes, (1, 1, 1, 1), mode="reflect")
    return padded.reshape(*values.shape[:-2], *padded.shape[-2:])


def hot_pixels(values: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """A mask of lone spikes and pits, and what the neighbours predict for every pixel."""
    around = _surroundings(values)
    a = around[..., 1:-1, :-2] + around[..., 1:-1, 2:]
    b = around[..., :-2, 1:-1] + around[..., 2:, 1:-1]
    c = around[..., :-2, :-2] + around[..., 2:, 2:]
    d = around[..., :-2, 2:] + around[..., 2:, :-2]
    high, low = a.maximum(b).maximum(c).maximum(d) / 2, a.minimum(b).minimum(c).minimum(d) / 2
    excess = (values - high).maximum(low - values)
    limit = (HOT_ISOLATION * (high - low)).maximum(HOT_LEAST + HOT_SIGMAS * variance.sqrt())
    return excess > limit, (a + b) / 4


def prepare(frames: Tensor, facts: Survey, mend: Tensor | bool) -> tuple[Tensor, Tensor]:
    """Frames on the 0-1 scale with no gaps, and 1 or 0 for which pixels were observed.

    `mend` says, per image, whether to treat hot pixels as missing.
    """
    values = (frames - facts.offset) / facts.scale
    finite = values.isfinite()
    known = finite.to(values.dtype)
    if not finite.all():
        values = fill(values.where(finite, 0), known)
        for _ in range(4):  # relax the blocky coarse guess towards its neighbours
            around = _surroundings(values)
            mean = around[..., 1:-1, :-2] + around[..., 1:-1, 2:]
            mean = mean + around[..., :-2, 1:-1] + around[..., 2:, 1:-1]
            values = values.where(finite, mean / 4)
    if mend is not False:
        hot, predicted = hot_pixels(values, facts.variance)
        hot = hot & mend
        values, known = predicted.where(hot, values), known.masked_fill(hot, 0)
    return values, known
