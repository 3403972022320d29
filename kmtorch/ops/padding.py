"""Canvases that an FFT is quick on, and tiles of images that are too large for one."""

import math

import torch
from torch import Tensor
from torch.nn import functional

Shape = tuple[int, int]


def good_length(length: int) -> int:
    """Return the next multiple of 4 with no prime factor above 7. Other FFT lengths cost up to 5×."""
    candidate = (length + 3) // 4 * 4
    while True:
        rest = candidate
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return candidate
        candidate += 4


def canvas(images: Tensor, rows: int, columns: int) -> Shape:
    """Return a shape that is quick to transform, with at least this many spare rows and columns."""
    return good_length(images.shape[-2] + rows), good_length(images.shape[-1] + columns)


def pad(images: Tensor, shape: Shape) -> Tensor:
    """Pad images to `shape` with zeros, below and to the right."""
    return functional.pad(images, (0, shape[1] - images.shape[-1], 0, shape[0] - images.shape[-2]))


def centred_on(kernel: Tensor, shape: Shape) -> Tensor:
    """Pad or cut a kernel to `shape`, so that (h // 2, w // 2) stays the centre."""
    rows, columns = kernel.shape[-2:]
    top, left = shape[0] // 2 - rows // 2, shape[1] // 2 - columns // 2
    return functional.pad(kernel, (left, shape[1] - columns - left, top, shape[0] - rows - top))


def extend(images: Tensor, shape: Shape) -> Tensor:
    """Pad to `shape` with a ramp from each edge to the opposite one, so that wrapping is smooth."""
    for dim, length in ((-2, shape[0]), (-1, shape[1])):
        extra = length - images.shape[dim]
        ramp = torch.arange(1, extra + 1, device=images.device, dtype=images.dtype) / (extra + 1)
        ramp = ramp[:, None] if dim == -2 else ramp
        first, last = images.narrow(dim, 0, 1), images.narrow(dim, -1, 1)
        images = torch.cat([images, last + ramp * (first - last)], dim)
    return images


def spans(length: int, tile: int, margin: int, block: int = 1) -> list[tuple[slice, slice, slice]]:
    """Return for each tile of one axis what is read, which part of that is kept, and where it goes.

    Tiles start on multiples of `block`.
    """
    count = 1 if length <= tile + 2 * margin else math.ceil(length / tile)
    step = block * math.ceil(length / count / block)
    found = []
    for start in range(0, length, step):
        stop, first = min(start + step, length), max(start - margin, 0)
        found.append(
            (slice(first, stop + margin), slice(start - first, stop - first), slice(start, stop))
        )
    return found
