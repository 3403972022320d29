"""Blurring by a field. Each pixel is its own kernel's convolution, taken at that pixel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field
from kmtorch.ops import fourier

# A field of mixtures is rendered at this many nodes along the longer side, and blended between.
NODES, LEAST_SPACING = 32, 8  # px


def _hats(places: list[float], length: int, like: Tensor) -> list[tuple[int, Tensor]]:
    """For each node, its first pixel and its weights. Those of all nodes add up to 1."""
    pixels, found = torch.arange(length, device=like.device, dtype=like.dtype), []
    for index, place in enumerate(places):
        weight, start, stop = torch.ones_like(pixels), 0, length
        if index > 0:
            weight = weight.minimum((pixels - places[index - 1]) / (place - places[index - 1]))
            start = max(0, math.floor(places[index - 1]) + 1)
        if index < len(places) - 1:
            weight = weight.minimum((places[index + 1] - pixels) / (places[index + 1] - place))
            stop = min(length, math.ceil(places[index + 1]))
        found.append((start, weight[start : max(start, stop)]))
    return found


def _nodes(field: Field, axis: int) -> list[float]:
    first, last, count = field.span[axis], field.span[axis + 2], field._like.shape[axis]
    if count > 1 and not isinstance(field.nodes, Tensor):
        count = math.ceil((last - first) / max(max(field.shape) / NODES, LEAST_SPACING)) + 1
    return [first + (last - first) * index / max(count - 1, 1) for index in range(count)]


def convolve(images: Tensor, field: Field, padded: Callable[[Tensor, int, int], Tensor]) -> Tensor:
    """Σ over nodes of weight·(kernel * images), for images (B, C, H, W) that `padded` extends."""
    rows, columns = _nodes(field, 0), _nodes(field, 1)
    down, across = (_hats(p, n, images) for p, n in zip((rows, columns), field.shape, strict=True))
    result, source = torch.zeros_like(images), None
    for row, (top, upright) in zip(rows, down, strict=True):
        kernels = field.render(row, columns).to(images)
        h, w = kernels.shape[-2:]
        source = padded(images, h, w) if source is None else source
        band = images.new_zeros(*images.shape[:2], len(upright), images.shape[-1])
        for kernel, (left, level) in zip(kernels, across, strict=True):
            if len(upright) and len(level):
                patch = source[
                    ..., top : top + len(upright) + h - 1, left : left + len(level) + w - 1
                ]
                shape = ops.canvas(patch, 0, 0)
                spectrum = fourier.forward(ops.pad(patch, shape)) * fourier.forward(
                    ops.pad(kernel, shape)
                )
                inner = fourier.inverse(spectrum, shape)[
                    ..., h - 1 : patch.shape[-2], w - 1 : patch.shape[-1]
                ]
                band[..., left : left + len(level)] += inner * level
        result[..., top : top + len(upright), :] += band * upright[:, None]
    return result
