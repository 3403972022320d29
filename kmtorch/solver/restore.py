"""Restore with known blurs: in tiles if large, keeping the flux and the missing pixels."""

import itertools
import math

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.priors.cosine import BLOCK
from kmtorch.settings import Settings
from kmtorch.solver import highlights
from kmtorch.solver.last_pass import Blur, last_pass
from kmtorch.solver.repair import prepare
from kmtorch.solver.survey import Survey

OVERLAP = 3  # kernel sizes on every side of a tile; the halo reaches about this far
LEAST_OVERLAP = 96
SPIKY_KERNEL = 0.2  # under a kernel with such a peak, a lone bright pixel may be a star


def _spans(length: int, tile: int, margin: int) -> list[tuple[slice, slice, slice]]:
    """Per tile: what is read, which part of that is kept, and where that goes."""
    count = 1 if length <= tile + 2 * margin else math.ceil(length / tile)
    # Whole cosine blocks, so that every tile sees the untiled block grid.
    step = BLOCK * math.ceil(length / count / BLOCK)
    spans = []
    for start in range(0, length, step):
        stop, first = min(start + step, length), max(start - margin, 0)
        spans.append(
            (slice(first, stop + margin), slice(start - first, stop - first), slice(start, stop))
        )
    return spans


def _restore_tile(
    values: Tensor, known: Tensor, blur: Blur, facts: Survey, settings: Settings, weight: Tensor
) -> Tensor:
    covered = highlights.find(values, facts.ceiling) if settings.mends else None
    if covered is None:
        return last_pass(values, known, blur, facts, settings, weight)
    values, known, lights = highlights.separate(values, known, covered, facts.ceiling, blur.kernel)
    return last_pass(values, known, blur, facts, settings, weight) + lights


def restore(
    frames: Tensor, blur: Blur, facts: Survey, settings: Settings, weight: Tensor
) -> Tensor:
    """(B, T, C, H, W) -> (B, C, H, W), on the frames' scale."""
    margin = BLOCK * math.ceil(max(OVERLAP * max(blur.kernel.shape[-2:]), LEAST_OVERLAP) / BLOCK)
    smooth_kernel = blur.kernel.amax((1, 2, 3))[:, None, None, None, None] < SPIKY_KERNEL
    done = []
    missing_flux = bright = torch.zeros_like(facts.offset[:, 0])
    tiles = (_spans(length, settings.tile_size, margin) for length in frames.shape[-2:])
    for (read_y, keep_y, to_y), (read_x, keep_x, to_x) in itertools.product(*tiles):
        values, known = prepare(
            frames[..., read_y, read_x], facts, settings.mends and smooth_kernel
        )
        tile = _restore_tile(values, known, blur, facts, settings, weight)[..., keep_y, keep_x]
        done.append((to_y, to_x, tile.contiguous()))
        seen = frames[..., to_y, to_x].isfinite().any(1)
        given = fourier.frame_mean(values)[..., keep_y, keep_x]
        missing_flux = missing_flux + fourier.total((given - tile) * seen)
        bright = bright + fourier.total(tile.clamp_min(0) * seen)

    gain = missing_flux / (bright + 1e-6)
    # A clipped highlight held more light than was recorded.
    gain = gain.where(facts.ceiling[:, 0].isinf(), gain.clamp_min(0))
    image = torch.empty_like(frames[:, 0], memory_format=torch.contiguous_format)
    while done:  # tile by tile again, so that no temporary has the whole image's size
        to_y, to_x, tile = done.pop()
        if settings.last_pass != "quadratic":  # the paper's update is left as it is printed
            tile = tile.clamp_min(0) * gain + tile
        given = frames[..., to_y, to_x]
        tile = tile * facts.scale[:, 0] + facts.offset[:, 0]
        image[..., to_y, to_x] = tile.where(given.isfinite().any(1), given[:, 0])
    return image
