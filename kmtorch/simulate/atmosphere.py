"""A telescope behind two wind-driven layers of Kolmogorov turbulence.

Lengths are in pupil diameters. A layer is a sum of random plane waves (Charnotskii's sparse
spectrum), which holds the large scales that an FFT screen loses and never wraps around.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.config.checks import generator, number, odd, whole
from kmtorch.config.limits import BLUR_STRENGTH, FRAMES

LAYERS = ((0.6, (3.0, 0.5)), (0.4, (-2.0, 6.0)))  # share of the turbulence; wind in diameters/s
WAVES = 512  # per layer
LOWEST_FREQUENCY = 1e-6  # cycles per diameter; the variance below it is under 1 %
KOLMOGOROV = 0.0229  # the phase spectrum is this × r0^(-5/3) × f^(-11/3)
INSTANTS = 4  # averaged over an exposure


def phase_screens(strength: float, times: Tensor, samples: int, rng: torch.Generator) -> Tensor:
    """Draw the phase in radians across the pupil's square, as (len(times), samples, samples)."""
    # Few waves for the lowest decades, which only tilt the wavefront.
    low = torch.linspace(math.log(LOWEST_FREQUENCY), math.log(0.1), 65, device="cpu")[:-1]
    high = torch.linspace(math.log(0.1), math.log(samples / 2), WAVES - 63, device="cpu")
    edges = torch.cat([low, high]).double().exp()
    power = 2 * math.pi * KOLMOGOROV * strength ** (5 / 3) * 0.6 * -(edges ** (-5 / 3)).diff()
    frequency = (edges[1:] * edges[:-1]).sqrt()
    position = torch.arange(samples, device="cpu") / samples
    screens = torch.zeros(len(times), samples, samples, device="cpu")
    for share, (wind_x, wind_y) in LAYERS:
        angle = 2 * math.pi * torch.rand(WAVES, generator=rng, device="cpu")
        kx, ky = 2 * math.pi * frequency * angle.cos(), 2 * math.pi * frequency * angle.sin()
        amplitude = torch.randn(WAVES, generator=rng, dtype=torch.complex128, device="cpu")
        amplitude = amplitude * (2 * share * power).sqrt()
        rows, columns = (1j * position[:, None] * ky).exp(), (1j * kx[:, None] * position).exp()
        for screen, time in zip(screens, times.tolist(), strict=True):
            moved = amplitude * (-1j * time * (kx * wind_x + ky * wind_y)).exp()
            layer = ((rows * moved) @ columns).real
            screen += (layer - layer.mean()).float()
    return screens


def turbulence_kernels(
    count: int,
    strength: float = 10.0,
    *,
    size: int = 127,
    exposure: float = 0.01,
    interval: float = 0.2,
    centre: bool = True,
    seed: int = 0,
) -> Tensor:
    """Draw a telescope's point-spread functions under turbulence, at one pixel per λ/D.

    Args:
        count: The number of successive frames.
        strength: D/r0, the aperture over Fried's parameter.
        size: The side of their grid.
        exposure: The seconds that a frame lasts.
        interval: The seconds from the start of one frame to that of the next.
        centre: Whether each frame's mean tilt is removed, as a tracker would remove it.
        seed: It chooses the atmosphere.

    Returns:
        Kernels (count, size, size), each with unit sum.

    Raises:
        ValueError: For a value outside its range.

    Examples:
        >>> kmtorch.simulate.turbulence_kernels(2, 5, size=31).shape
        torch.Size([2, 31, 31])
    """
    whole("count", count, 1, FRAMES)
    number("strength", strength, 0, BLUR_STRENGTH)
    number("exposure", exposure, 0)
    number("interval", interval, 0)
    odd("size", size)
    # Six samples per r0 keep the wings from aliasing.
    samples = 32 * math.ceil(max(size + 1, 6 * strength, 64) / 32)
    starts = torch.arange(count, device="cpu", dtype=torch.float64)[:, None] * interval
    times = starts + torch.linspace(0, exposure, INSTANTS, device="cpu")
    screens = phase_screens(strength, times.flatten(), samples, generator(seed))
    axis = torch.arange(samples, device="cpu") - (samples - 1) / 2
    pupil = (axis[:, None] ** 2 + axis**2 <= (samples / 2) ** 2).float()
    taps = torch.tensor([0.25, 0.5, 0.25], device="cpu")
    kernels = []
    for phase in screens.split(INSTANTS):
        if centre:
            mean, inside = phase.mean(0), pupil[1:] * pupil[:-1]
            tilt_y = (mean.diff(dim=0) * inside).sum() / inside.sum()
            tilt_x = (mean.T.diff(dim=0) * inside).sum() / inside.sum()
            phase = phase - tilt_y * axis[:, None] - tilt_x * axis
        field = torch.fft.fft2(torch.polar(pupil.expand_as(phase), phase), s=(2 * samples,) * 2)
        fine = torch.fft.fftshift(field.abs().square().mean(0))
        binned = functional.conv2d(fine[None], taps.outer(taps)[None, None], stride=2, padding=1)
        window = slice(samples // 2 - size // 2, samples // 2 + size // 2 + 1)
        kernels.append(binned[0, window, window])
    stack = torch.stack(kernels)
    return stack / stack.sum((1, 2), keepdim=True)
