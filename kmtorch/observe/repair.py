"""Missing and hot pixels: find them, and fill them from their neighbours."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Weight
from kmtorch.observe.statistics import Statistics

SWEEPS = 3  # for the gaps that are missing data


def fill(values: Tensor, known: Tensor, sweeps: int = 0) -> Tensor:
    """Interpolate where `known` (0 to 1) is 0, from ever coarser averages.

    `sweeps` of Laplace's equation on each scale leave no step at a gap's rim, which would look sharp.
    """
    shape = values.shape[-2], values.shape[-1]
    if max(shape) == 1:
        return values
    planes = torch.stack([values * known, known]).reshape(2, -1, *shape)
    sums, counts = functional.avg_pool2d(planes, 2, ceil_mode=True)
    coarse = fill(sums / counts.clamp_min(1e-6), (4 * counts).clamp_max(1), sweeps)
    guess = ops.resize(coarse, shape, "bilinear").reshape(values.shape)
    for _ in range(sweeps if min(shape) > 1 else 0):
        guess = _neighbour_mean(guess.lerp(values, known))
    return values * known + guess * (1 - known)


def _surroundings(values: Tensor) -> Tensor:
    planes = values.reshape(-1, 1, *values.shape[-2:])
    padded = functional.pad(planes, (1, 1, 1, 1), mode="reflect")
    return padded.reshape(*values.shape[:-2], *padded.shape[-2:])


def _neighbour_mean(values: Tensor) -> Tensor:
    around = _surroundings(values)
    across = around[..., 1:-1, :-2] + around[..., 1:-1, 2:]
    return (across + (around[..., :-2, 1:-1] + around[..., 2:, 1:-1])) / 4


@dataclass(frozen=True)
class HotPixels:
    """Hot and dead pixels are lone spikes and pits."""

    sigmas: Weight = 6.0
    # A star of width 0.7 px, about the sharpest there is, scores 2.8. Whole counts would tie with 4.
    isolation: Weight = 4.001

    def __call__(self, values: Tensor, variance: Tensor) -> Tensor:
        around = _surroundings(values)
        a = around[..., 1:-1, :-2] + around[..., 1:-1, 2:]
        b = around[..., :-2, 1:-1] + around[..., 2:, 1:-1]
        c = around[..., :-2, :-2] + around[..., 2:, 2:]
        d = around[..., :-2, 2:] + around[..., 2:, :-2]
        high, low = a.maximum(b).maximum(c).maximum(d) / 2, a.minimum(b).minimum(c).minimum(d) / 2
        excess = (values - high).maximum(low - values)
        noise = self.sigmas * variance.sqrt()
        return excess > (self.isolation * (high - low)).maximum(noise)


def scaled(frames: Tensor, stats: Statistics) -> tuple[Tensor, Tensor]:
    """Return frames on the 0-1 scale with no gaps, and 1 or 0 for which pixels were observed."""
    values = (frames - stats.offset) / stats.scale
    known = (values.detach() * 0).eq_(0)  # several times faster than `isfinite`
    if not stats.complete and known.amin() == 0:
        values = fill(values.where(known > 0, 0), known, SWEEPS)
    return values, known


def mended(values: Tensor, known: Tensor, hot: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the values with the `hot` pixels predicted, and `known` without those pixels."""
    if hot is None:
        return values, known
    return without_hot(values, hot), known.masked_fill(hot, 0)


def without_hot(frames: Tensor, hot: Tensor) -> Tensor:
    """Return the frames with the `hot` pixels predicted from their neighbours."""
    return _neighbour_mean(frames).where(hot, frames)
