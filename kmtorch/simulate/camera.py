"""A camera's faults: shake, defocus and sensor noise."""

import math

import torch
from torch import Tensor

from kmtorch.config.checks import generator, number, odd, whole
from kmtorch.config.limits import BLUR_STRENGTH, FRAMES
from kmtorch.ops import full_precision

PATH_POINTS = 256
HARMONICS = 5  # of the hand's tremor within one exposure


def _grid(size: int | None, extent: float) -> Tensor:
    needed = 2 * math.ceil(extent) + 3
    size = needed if size is None else odd("size", size)
    if size < needed - 2:
        raise ValueError(f"size must be at least {needed - 2} to hold this blur, got {size}")
    return torch.arange(size, device="cpu") - size // 2


def tremor(count: int, axes: int, rng: torch.Generator) -> Tensor:
    """Smooth random paths about 0, (count, axes, points)."""
    order = torch.arange(1, HARMONICS + 1, device="cpu")[:, None]
    draws = torch.randn(count, 2, axes, HARMONICS, 1, generator=rng, device="cpu")
    phase = math.pi * order * torch.linspace(0, 1, PATH_POINTS, device="cpu")
    path = ((draws[:, 0] * phase.cos() + draws[:, 1] * phase.sin()) / order**1.7).sum(2)
    return path - path.mean(2, keepdim=True)


def splat(points: Tensor, axis: Tensor) -> Tensor:
    """Draw unit-sum kernels from points (count, 2, n), down and right, each on four pixels."""
    rows, columns = (1 - (points[..., None] - axis).abs()).clamp_min(0).unbind(1)
    with full_precision():
        kernels = rows.mT @ columns
    return kernels / kernels.sum((1, 2), keepdim=True)


def shake_kernels(
    count: int, length: float = 15.0, *, size: int | None = None, seed: int = 0
) -> Tensor:
    """Draw the trails of a shaken camera, as smooth random paths.

    Args:
        count: The number of kernels.
        length: The pixels that each path spans.
        size: The side of their grid, by default one that holds them.
        seed: It chooses the paths.

    Returns:
        Kernels (count, size, size), each with unit sum.

    Raises:
        ValueError: For a value outside its range.

    Examples:
        >>> kmtorch.simulate.shake_kernels(2, 9, size=15).shape
        torch.Size([2, 15, 15])
    """
    whole("count", count, 1, FRAMES)
    axis = _grid(size, 0.75 * number("length", length, 0, BLUR_STRENGTH))
    path = tremor(count, 2, generator(seed))
    span = (path.amax(2) - path.amin(2)).amax(1).maximum(path.abs().amax((1, 2)) / 0.75)
    return splat(path * (length / span)[:, None, None], axis)


def defocus_kernels(
    count: int, radius: float = 4.0, *, size: int | None = None, seed: int = 0
) -> Tensor:
    """Draw the discs of a lens that is out of focus.

    Args:
        count: The number of kernels.
        radius: In pixels. Each disc's radius lies within 20 % of it.
        size: The side of their grid, by default one that holds them.
        seed: It chooses the radii.

    Returns:
        Kernels (count, size, size), each with unit sum.

    Raises:
        ValueError: For a value outside its range.

    Examples:
        >>> kmtorch.simulate.defocus_kernels(2, 3, size=11).shape
        torch.Size([2, 11, 11])
    """
    whole("count", count, 1, FRAMES)
    axis = _grid(size, 1.2 * number("radius", radius, 0, BLUR_STRENGTH))
    radii = radius * (0.8 + 0.4 * torch.rand(count, 1, 1, generator=generator(seed), device="cpu"))
    kernels = (radii + 0.5 - (axis[:, None] ** 2 + axis**2).sqrt()).clamp(0, 1)
    return kernels / kernels.sum((1, 2), keepdim=True)


def add_noise(
    images: Tensor, *, photons: float | None = 1e4, read_noise: float = 0.004, seed: int = 0
) -> Tensor:
    """Add photon noise, and then Gaussian read noise.

    Args:
        images: A float tensor, with white at 1.
        photons: Their number at white, or None for no photon noise.
        read_noise: A standard deviation, as a share of white.
        seed: The same seed gives the same noise on any device.

    Returns:
        The noisy images, unclipped.

    Raises:
        ValueError: If `photons` is not positive, or `read_noise` is negative.

    Examples:
        >>> round(kmtorch.simulate.add_noise(torch.ones(99, 99), photons=100).std().item(), 2)
        0.1
    """
    number("read_noise", read_noise, 0)
    rng = generator(seed)
    noisy = images.cpu()
    if photons is not None:
        number("photons", photons, 0, strict=True)
        noisy = torch.poisson(noisy.clamp_min(0) * photons, rng) / photons
    noise = torch.randn(noisy.shape, generator=rng, dtype=noisy.dtype, device="cpu")
    return (noisy + read_noise * noise).to(images.device)
