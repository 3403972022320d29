"""Choose what the kernel is estimated on: which region, which channels, which pixels."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.solver import highlights
from kmtorch.solver.level import Scene
from kmtorch.solver.repair import fill, prepare
from kmtorch.solver.survey import Survey, survey

REGION = 640  # px; more data costs time, and the blur itself varies across a large image
REGION_KERNELS = 8  # but at least this many kernel sizes
CELL = 4  # px; structure and trust are judged on blocks of this side
LEAST_EDGES_LEFT = 0.25  # share of the edge energy that masking highlights must leave


def informative_region(frames: Tensor, facts: Survey, side: int) -> Tensor:
    """Each image's window of at most side × side with the most unclipped edges in both directions."""
    rows, columns = (min(side, length) for length in frames.shape[-2:])
    if (rows, columns) == frames.shape[-2:]:
        return frames
    cell = min(2 * CELL, rows // 3, columns // 3)
    coarse = (fourier.block_mean(frames[:, :1].detach(), cell) - facts.offset) / facts.scale
    coarse = coarse.where(coarse < facts.ceiling, torch.nan).mean((1, 2))
    slopes = torch.stack([coarse.diff(dim=2)[:, 1:], coarse.diff(dim=1)[:, :, 1:]])
    # Running sums give every window's total, in time linear in the pixels.
    sums = functional.pad(slopes.nan_to_num(0, 0, 0).square().cumsum(2).cumsum(3), (1, 0, 1, 0))
    down, across = rows // cell - 1, columns // cell - 1
    sums = sums[:, :, down:] - sums[:, :, :-down]
    score = (sums[..., across:] - sums[..., :-across]).amin(0)
    best = score.flatten(1).argmax(1)
    top = (best // score.shape[2] * cell).clamp_max(frames.shape[-2] - rows)
    left = (best % score.shape[2] * cell).clamp_max(frames.shape[-1] - columns)
    windows = zip(frames, top.tolist(), left.tolist(), strict=True)
    return torch.stack([image[..., y : y + rows, x : x + columns] for image, y, x in windows])


def _trust(values: Tensor, known: Tensor, ceiling: Tensor, kernel_size: int) -> Tensor:
    """0 around clipped highlights and large gaps, where the data does not follow the model."""
    cell = min(CELL, *values.shape[-2:])

    def spread(cells: Tensor, radius: int) -> Tensor:
        return fourier.window_maximum(cells.to(values.dtype), 2 * radius + 1)

    def cells(planes: Tensor) -> Tensor:
        return fourier.block_mean(planes.flatten(1, 2), cell).mean(1, keepdim=True)

    gaps = spread(cells(known) < 0.5, 1)
    clipped = spread(cells((values > ceiling).to(values.dtype)) > 0, kernel_size // (4 * CELL) + 1)
    edges = fourier.energy(fourier.gradient(cells(values.detach())))
    # On white paper every edge touches a clipped pixel, and they are all that there is.
    enough = fourier.total(edges * (1 - clipped)) > LEAST_EDGES_LEFT * fourier.total(edges)
    return functional.interpolate((1 - gaps) * (1 - clipped * enough), values.shape[-2:])


def build_scene(
    frames: Tensor, facts: Survey, kernel_size: int, *, colour: bool, mend: bool, measure: bool
) -> Scene:
    """With `measure`, the noise of the channels' mean is estimated anew: channels may share it."""
    region = informative_region(frames, facts, max(REGION, REGION_KERNELS * kernel_size))
    values, known = prepare(region, facts, mend)
    covered = highlights.find(values, facts.ceiling) if mend else None
    if covered is not None:
        values, known = fill(values, 1 - covered), known * (1 - covered)
    trust = _trust(values, known, facts.ceiling, kernel_size)
    variance, merge = facts.variance, values.shape[2] > 1 and not colour
    if merge or covered is not None:
        # The channels' mean, or the scene without its highlights, has a range of its own.
        values = values.mean(2, keepdim=True) if merge else values
        own = survey(values, None if measure else variance.sqrt())
        rescaled, own_variance = (values - own.offset) / own.scale, own.variance
        if not merge and covered is not None:
            changed = covered.amax((1, 2, 3, 4), keepdim=True) > 0
            rescaled, own_variance = (
                rescaled.where(changed, values),
                own_variance.where(changed, variance),
            )
        values, variance = rescaled, own_variance
    return Scene(values, trust, variance[:, 0], facts.sky[:, 0])
