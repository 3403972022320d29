"""Small clipped highlights, taken out as a layer of their own before the last pass.

A lamp or a bright star is far brighter than what was recorded of it, so any linear step rings
around it. Its light is estimated by Richardson-Lucy instead, which cannot go negative.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.solver.repair import fill

RIM = 2  # px around clipped ones, which still hold the highlight's steep flank
WINDOW, LARGEST_SHARE = 75, 0.1  # px; a window clipped more than this is a white surface
LEAST_CONTRAST = 0.3  # of the range, over its surroundings
STEPS = 24


class Layers(NamedTuple):
    values: Tensor  # (B, T, C, H, W), without the highlights
    known: Tensor
    lights: Tensor  # (B, C, H, W), sharp


def find(values: Tensor, ceiling: Tensor) -> Tensor | None:
    """1 on and around small highlights of `values` (0-1 scale); None if the batch has none."""
    clipped = (values > ceiling).to(values.dtype)
    if not clipped.any():
        return None
    crowded = fourier.window_mean(clipped, WINDOW) > LARGEST_SHARE
    clipped = clipped * (1 - fourier.window_maximum(crowded.to(values.dtype), WINDOW))
    around = fill(values, 1 - fourier.window_maximum(clipped, 2 * RIM + 1))
    covered = fourier.window_maximum(clipped * (values - around > LEAST_CONTRAST), 2 * RIM + 1)
    return covered if covered.any() else None


def separate(
    values: Tensor, known: Tensor, covered: Tensor, ceiling: Tensor, kernel: Tensor
) -> Layers:
    """`covered` is what `find` returned, and `kernel` is (B, T, h, w)."""
    rows, columns = values.shape[-2:]
    shape = fourier.canvas(values, *kernel.shape[-2:])
    transfer = fourier.Factor(fourier.transfer(kernel, shape)[:, :, None])

    def through(planes: Tensor, adjoint: bool = False) -> Tensor:
        multiply = transfer.conjugate_times if adjoint else transfer.times
        spectrum = multiply(fourier.forward(fourier.pad(planes, shape)))
        spectrum = spectrum.mean(1, keepdim=True) if adjoint else spectrum
        return fourier.inverse(spectrum, shape)[..., :rows, :columns].clamp_min(0)

    clipped, inside = (values > ceiling).to(values.dtype), through(torch.ones_like(values), True)
    excess = (values - fill(values, 1 - covered)).clamp_min(0)
    # A light can only lie where its whole trail falls on covered pixels.
    lights = through(covered, True).square().square().square() * through(excess, True)
    for step in range(1, STEPS + 1):
        glow = through(lights)
        if step % 8 == 0:
            excess = (values - fill(values - glow, 1 - covered)).clamp_min(0)
        ratio = (excess + 1e-3) / (glow + 1e-3)
        ratio = ratio.maximum(clipped).where(
            covered > 0, ((values.clamp_min(0) + 1e-3) / (glow + 1e-3)).clamp_max(1)
        )
        lights = lights * (1 + through(ratio, True) - inside).clamp_min(0)
    return Layers(fill(values - through(lights), 1 - covered), known * (1 - covered), lights[:, 0])
