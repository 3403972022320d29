"""Transforms, padding and finite differences on the last two dimensions."""

import math

import torch
from torch import Tensor
from torch.nn import functional

Shape = tuple[int, int]


def good_length(length: int) -> int:
    """The next multiple of 4 with no prime factor above 7; other FFT lengths cost up to 5×."""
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
    """A fast shape with at least this many spare rows and columns."""
    return good_length(images.shape[-2] + rows), good_length(images.shape[-1] + columns)


def forward(images: Tensor) -> Tensor:
    return torch.fft.rfft2(images)


def inverse(spectrum: Tensor, shape: Shape) -> Tensor:
    return torch.fft.irfft2(spectrum, s=shape)


def power(spectrum: Tensor) -> Tensor:
    real, imaginary = spectrum.real, spectrum.imag
    return real * real + imaginary * imaginary


def total(values: Tensor) -> Tensor:
    """The sum over the last two dimensions, kept.

    One after the other, since a joint sum splits across threads by the batch's size.
    """
    return values.sum(-1, keepdim=True).sum(-2, keepdim=True)


def average(values: Tensor) -> Tensor:
    return total(values) / (values.shape[-1] * values.shape[-2])


def parseval(density: Tensor, shape: Shape) -> Tensor:
    """The mean over all frequencies of an even density, given on the half plane."""
    edges = density[..., :1] + (density[..., -1:] if shape[1] % 2 == 0 else 0)
    return (2 * total(density) - total(edges)) / (shape[0] * shape[1])


def pad(images: Tensor, shape: Shape) -> Tensor:
    """Zeros below and to the right."""
    return functional.pad(images, (0, shape[1] - images.shape[-1], 0, shape[0] - images.shape[-2]))


def extend(images: Tensor, shape: Shape) -> Tensor:
    """Pad to `shape` with a ramp from each edge to the opposite one, so that wrapping is smooth."""
    for dim, length in ((-2, shape[0]), (-1, shape[1])):
        extra = length - images.shape[dim]
        ramp = torch.arange(1, extra + 1, device=images.device, dtype=images.dtype) / (extra + 1)
        ramp = ramp[:, None] if dim == -2 else ramp
        first, last = images.narrow(dim, 0, 1), images.narrow(dim, -1, 1)
        images = torch.cat([images, last + ramp * (first - last)], dim)
    return images


def transfer(kernel: Tensor, shape: Shape) -> Tensor:
    """The transform of a convolution kernel centred at (h // 2, w // 2)."""
    rows, columns = kernel.shape[-2:]
    return forward(pad(kernel, shape).roll((-(rows // 2), -(columns // 2)), (-2, -1)))


def lags(spectrum: Tensor, shape: Shape, radius: int) -> Tensor:
    """A correlation at lags -radius..radius, from its spectrum."""
    full = inverse(spectrum, shape)
    offsets = torch.arange(-radius, radius + 1, device=full.device)
    return full.index_select(-2, offsets % shape[0]).index_select(-1, offsets % shape[1])


def frequencies(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor]:
    """Radians per pixel down the rows (H, 1) and along the columns (W // 2 + 1,)."""
    rows = torch.fft.fftfreq(shape[0], device=like.device, dtype=like.dtype)
    columns = torch.fft.rfftfreq(shape[1], device=like.device, dtype=like.dtype)
    return 2 * math.pi * rows[:, None], 2 * math.pi * columns


def laplacian(shape: Shape, like: Tensor) -> Tensor:
    """|F∂x|² + |F∂y|²."""
    rows, columns = frequencies(shape, like)
    return 4 * ((rows / 2).sin().square() + (columns / 2).sin().square())


def gradient(images: Tensor) -> Tensor:
    """Periodic forward differences, along the columns then down the rows: (2, ...)."""
    return torch.stack([images.roll(-1, -1), images.roll(-1, -2)]).sub_(images)


def gradient_adjoint(field: Tensor) -> Tensor:
    across, down = field.unbind(0)
    return across.roll(1, -1).sub_(across).add_(down.roll(1, -2)).sub_(down)


def energy(field: Tensor) -> Tensor:
    """A gradient field's squared length, averaged over channels: (2, B, C, H, W) -> (B, 1, H, W)."""
    across, down = field.unbind(0)
    return channel_mean((across * across).add_(down * down))


def channel_mean(images: Tensor) -> Tensor:
    return images if images.shape[-3] == 1 else images.mean(-3, keepdim=True)


def smooth(images: Tensor) -> Tensor:
    """The periodic 3×3 mean."""
    images = images.roll(1, -2).add_(images).add_(images.roll(-1, -2))
    return images.roll(1, -1).add_(images).add_(images.roll(-1, -1)).mul_(1 / 9)


def block_mean(images: Tensor, side: int) -> Tensor:
    """Means of whole side×side blocks."""
    rows, columns = images.shape[-2] // side, images.shape[-1] // side
    cut = images[..., : rows * side, : columns * side]
    return cut.unflatten(-2, (rows, side)).mean(-2).unflatten(-1, (columns, side)).mean(-1)


def resize(images: Tensor, shape: Shape, mode: str = "bicubic") -> Tensor:
    if images.shape[-2:] == shape:
        return images
    planes = images.reshape(-1, 1, *images.shape[-2:])
    planes = functional.interpolate(planes, shape, mode=mode, antialias=shape < images.shape[-2:])
    return planes.reshape(*images.shape[:-2], *shape)


def frame_mean(frames: Tensor) -> Tensor:
    """(B, T, ...) -> (B, ...), free of cost for a single frame."""
    return frames[:, 0] if frames.shape[1] == 1 else frames.mean(1)
