"""Transforms, padding and finite differences on the last two dimensions."""

import math

import torch
from torch import Tensor
from torch.nn import functional

Shape = tuple[int, int]
# BLAS rounds a product's rows alike only in whole blocks of this many. With each image's rows
# padded to that, its result does not depend on where in a batch it stands.
ROW_BLOCK = 4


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
    return (real * real).addcmul_(imaginary, imaginary)


class Factor:
    """A spectrum to multiply by, as its real and imaginary parts.

    A plain complex product rounds differently at the ends of a thread's share of the work, and
    the loop's thresholds would grow that into a dependence on the rest of the batch.
    """

    def __init__(self, spectrum: Tensor) -> None:
        self.real = spectrum.real.to(spectrum.dtype)
        self.imaginary = spectrum - self.real

    def times(self, other: Tensor) -> Tensor:
        return (other * self.real).add_(other * self.imaginary)

    def conjugate_times(self, other: Tensor) -> Tensor:
        return (other * self.real).sub_(other * self.imaginary)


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
    """A correlation at lags -radius..radius, from its spectrum.

    So few rows are wanted that a matrix product down the columns beats the whole inverse FFT.
    """
    planes = torch.view_as_real(spectrum).flatten(-2) if spectrum.is_complex() else spectrum
    offsets = torch.arange(-radius, radius + 1, device=planes.device)
    half = radius + 1 + (radius + 1) % (ROW_BLOCK // 2)
    down = torch.arange(max(half, shape[0]), device=planes.device)
    turns = (down[:half, None] * down[: shape[0]]) % shape[0]
    angle = turns.to(planes.dtype) * (2 * math.pi / shape[0])
    sums = (torch.cat([angle.cos(), angle.sin()]) / shape[0]) @ planes
    even, odd = sums[..., : radius + 1, :], sums[..., half : half + radius + 1, :]
    if spectrum.is_complex():
        even, odd = (
            torch.complex(even[..., ::2], even[..., 1::2]),
            torch.complex(-odd[..., 1::2], odd[..., ::2]),
        )
    else:
        odd = torch.complex(torch.zeros_like(odd), odd)
    rows = torch.cat([(even - odd)[..., 1:, :].flip(-2), even + odd], -2)
    return torch.fft.irfft(rows, shape[1]).index_select(-1, offsets % shape[1])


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
    if images.requires_grad:
        return torch.stack([images.roll(-1, -1), images.roll(-1, -2)]) - images
    field = images.new_empty(2, *images.shape)
    for plane, dim in zip(field, (-1, -2), strict=True):  # in one pass, without shifted copies
        for here, ahead in _neighbours(images.shape[dim]):
            torch.sub(
                images.narrow(dim, *ahead), images.narrow(dim, *here), out=plane.narrow(dim, *here)
            )
    return field


def gradient_adjoint(field: Tensor) -> Tensor:
    result = (field[0] + field[1]).neg_()
    for plane, dim in zip(field, (-1, -2), strict=True):
        for here, ahead in _neighbours(plane.shape[dim]):
            result.narrow(dim, *ahead).add_(plane.narrow(dim, *here))
    return result


def _neighbours(length: int) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """Spans (start, length) of pixels and of their successors: the bulk, then the wrap."""
    return [((0, length - 1), (1, length - 1)), ((length - 1, 1), (0, 1))]


def energy(field: Tensor) -> Tensor:
    """A gradient field's squared length, averaged over channels: (2, B, C, H, W) -> (B, 1, H, W)."""
    across, down = field.unbind(0)
    return channel_mean((across * across).addcmul_(down, down))


def channel_mean(images: Tensor) -> Tensor:
    return images if images.shape[-3] == 1 else images.mean(-3, keepdim=True)


def smooth(images: Tensor) -> Tensor:
    """The periodic 3×3 mean."""
    for dim in (-2, -1):
        sums = images.roll(1, dim).add_(images)
        for here, ahead in _neighbours(images.shape[dim]):
            sums.narrow(dim, *here).add_(images.narrow(dim, *ahead))
        images = sums
    return images.mul_(1 / 9)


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


def window_maximum(values: Tensor, side: int) -> Tensor:
    """The maximum over side × side windows (odd), in log₂(side) passes each way."""
    values = functional.pad(values, [side // 2] * 4, value=-torch.inf)
    for dim in (-1, -2):
        width = 1
        while width < side:
            step = min(width, side - width)
            length = values.shape[dim] - step
            values = values.narrow(dim, 0, length).maximum(values.narrow(dim, step, length))
            width += step
    return values


def window_mean(values: Tensor, side: int) -> Tensor:
    """The mean over side × side windows (odd), with zeros outside the image."""
    sums = functional.pad(values, [side // 2 + 1, side // 2] * 2).cumsum(-1)
    sums = (sums[..., side:] - sums[..., :-side]).cumsum(-2)
    return (sums[..., side:, :] - sums[..., :-side, :]) / side**2
