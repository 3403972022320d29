"""Fourier transforms on the last two dimensions. Spectra cover the half plane."""

import math

import torch
from torch import Tensor

from kmtorch.ops.padding import Shape, pad
from kmtorch.ops.precision import matmul
from kmtorch.ops.reductions import total
from kmtorch.ops.tables import table


def forward(images: Tensor) -> Tensor:
    return torch.fft.rfft2(images)


def inverse(spectrum: Tensor, shape: Shape) -> Tensor:
    return torch.fft.irfft2(spectrum, s=shape)


def power(spectrum: Tensor) -> Tensor:
    """Return the squared magnitude of a spectrum."""
    real, imaginary = spectrum.real, spectrum.imag
    return (real * real).addcmul_(imaginary, imaginary)


def parseval(density: Tensor, shape: Shape) -> Tensor:
    """Return the mean over all frequencies of an even density that is given on the half plane."""
    edges = density[..., :1] + (density[..., -1:] if shape[1] % 2 == 0 else 0)
    return (2 * total(density) - total(edges)) / (shape[0] * shape[1])


def otf(kernel: Tensor, shape: Shape) -> Tensor:
    """Return the optical transfer function of a convolution kernel centred at (h // 2, w // 2)."""
    rows, columns = kernel.shape[-2:]
    return forward(pad(kernel, shape).roll((-(rows // 2), -(columns // 2)), (-2, -1)))


@table
def _waves(length: int, count: int, like: Tensor) -> Tensor:
    """Return the inverse transform's first `count` cosines, and as many sines."""
    index = torch.arange(max(count, length), device=like.device)
    angle = ((index[:count, None] * index[:length]) % length).to(like.dtype) * (
        2 * math.pi / length
    )
    return torch.cat([angle.cos(), angle.sin()]) / length


@table
def _wrapped(radius: int, length: int, like: Tensor) -> Tensor:
    return torch.arange(-radius, radius + 1, device=like.device) % length


def correlation(spectrum: Tensor, shape: Shape, radius: int) -> Tensor:
    """Return a correlation at the lags from -radius to radius, from its spectrum.

    So few rows are wanted that a matrix product down the columns beats the whole inverse FFT.
    """
    planes = (
        torch.view_as_real(spectrum.resolve_conj()).flatten(-2)
        if spectrum.is_complex()
        else spectrum
    )
    even, odd = matmul(_waves(shape[0], radius + 1, planes), planes).chunk(2, -2)
    if spectrum.is_complex():
        even = torch.complex(even[..., ::2], even[..., 1::2])
        odd = torch.complex(-odd[..., 1::2], odd[..., ::2])
    else:
        odd = torch.complex(torch.zeros_like(odd), odd)
    rows = torch.cat([(even - odd)[..., 1:, :].flip(-2), even + odd], -2)
    return torch.fft.irfft(rows, shape[1]).index_select(-1, _wrapped(radius, shape[1], planes))


def frequencies(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the radians per pixel down the rows (H, 1) and along the columns (W // 2 + 1,)."""
    rows = torch.fft.fftfreq(shape[0], device=like.device, dtype=like.dtype)
    columns = torch.fft.rfftfreq(shape[1], device=like.device, dtype=like.dtype)
    return 2 * math.pi * rows[:, None], 2 * math.pi * columns


def laplacian(shape: Shape, like: Tensor) -> Tensor:
    """Return the Laplacian's spectrum, |F∂x|² + |F∂y|²."""
    rows, columns = frequencies(shape, like)
    return 4 * ((rows / 2).sin().square() + (columns / 2).sin().square())
