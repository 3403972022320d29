"""Kernels as instruments and other programs leave them, put right."""

import math

import torch
from torch import Tensor

from kmtorch.kernels.given import on_grid
from kmtorch.ops.resizing import lanczos

BACKGROUND = 0.05  # of the light: a smaller share in the pedestal and its noise does no harm
NOISE_CUT = 3  # standard deviations
WRAPPED = 0.6  # of its spread at most is left, once a corner-centred kernel is unwrapped
SLACK = 3  # px between the grid's centre and the box that holds the light
TRIMMED_LIGHT = 1e-4


def _rim(kernel: Tensor) -> Tensor:
    return torch.cat([kernel[0], kernel[-1], kernel[1:-1, 0], kernel[1:-1, -1]])


def _on_background(kernel: Tensor) -> tuple[Tensor, str] | None:
    """Return the light above a level background and a remark, if most of the grid is like its rim."""
    level = kernel.median()
    noise = 1.4826 * (kernel - level).abs().median()
    above, below = kernel.max() - level, level - kernel.min()
    flat = (_rim(kernel).median() - level).abs() <= 0.5 * noise + 0.02 * level.abs()
    if not flat or above.maximum(below) <= 8 * noise:
        return None
    dark = bool(below > 3 * above and level > 0)
    light = level - kernel if dark else kernel - level
    light = light * (light > NOISE_CUT * noise)
    if dark:
        # A disc that fills most of its grid is dark in the corners alone.
        hollow = light[:: len(light) - 1, :: light.shape[1] - 1].all()
        return None if hollow else (light, "it is dark on a bright ground")
    if (level.abs() + 0.4 * noise) * kernel.numel() <= BACKGROUND * light.sum():
        return None
    return (
        light,
        f"it lies on a background of {level:.3g} ± {noise:.2g}, beside a peak of {above:.3g}",
    )


def _moments(kernel: Tensor) -> tuple[list[float], float]:
    """Return the centroid's row and column, and the rms distance from it."""
    light, centre, variance = kernel.clamp_min(0), [], 0.0
    for profile in (light.sum(1), light.sum(0)):
        place, share = torch.arange(len(profile), device=kernel.device), profile / profile.sum()
        centre.append(float((share * place).sum()))
        variance += float((share * (place - centre[-1]) ** 2).sum())
    return centre, variance**0.5


def width(kernel: Tensor) -> float:
    """Return the FWHM of a round Gaussian with the kernel's spread, in pixels."""
    return 2.3548 * _moments(kernel)[1] / 2**0.5


def _is_off_centre(kernel: Tensor) -> bool:
    for profile in (kernel.clamp_min(0).sum(1), kernel.clamp_min(0).sum(0)):
        before, middle = profile.cumsum(0) / profile.sum(), len(profile) // 2
        first, last = int((before < 0.01).sum()), int((before < 0.99).sum())
        if not first - SLACK <= middle <= last + SLACK:
            return True
    return False


def tidied(kernel: Tensor) -> tuple[Tensor, list[str]]:
    """Return the kernel put right, and what was wrong. Channels (C, h, w) are moved together."""
    each, (rows, columns) = kernel.reshape(-1, *kernel.shape[-2:]), kernel.shape[-2:]
    if min(rows, columns) < 5:
        return kernel, []
    found = [_on_background(channel) or (channel, "") for channel in each]
    each, faults = torch.stack([light for light, _ in found]), [f for _, f in found if f][:1]
    if each.sum() > 0:
        rolled = each.roll((rows // 2, columns // 2), (1, 2))
        if _moments(rolled.mean(0))[1] < WRAPPED * _moments(each.mean(0))[1]:
            each = rolled
            faults.append("it is centred at its corner, as for an FFT")
        if _is_off_centre(each.mean(0)):
            row, column = map(round, _moments(each.mean(0))[0])
            down, right = row - rows // 2, column - columns // 2
            sides = max(-2 * right, 0), max(2 * right, 0), max(-2 * down, 0), max(2 * down, 0)
            each = trimmed(torch.nn.functional.pad(each, sides))
            faults.append(f"its light lies {down} rows and {right} columns off its centre")
    return each.reshape(*kernel.shape[:-2], *each.shape[-2:]), faults


def rescaled(kernel: Tensor, down: float, across: float) -> Tensor:
    """Resample kernels (..., h, w), whose pixels are so many of the image's, keeping their sums."""
    sums = kernel.sum((-2, -1), keepdim=True)
    for ratio in (down, across):  # each turn does the rows, and transposes
        old = torch.arange(kernel.shape[-2], device=kernel.device) - kernel.shape[-2] // 2
        reach = math.ceil(ratio * (len(old) // 2))
        new = torch.arange(-reach, reach + 1, device=kernel.device)[:, None]
        if ratio <= 1:  # each new pixel collects the light that falls on it
            weights = ((1 + ratio) / 2 - (new - old * ratio).abs()).clamp(0, ratio)
        else:
            weights = lanczos(new / ratio - old)
        kernel = (weights.to(kernel) @ kernel).mT
    return kernel * (sums / kernel.sum((-2, -1), keepdim=True))


def trimmed(kernels: Tensor) -> Tensor:
    """Return kernels (..., h, w) on the smallest square about their centre that holds their light."""
    size = max(kernels.shape[-2:]) | 1
    light = on_grid(kernels, size).abs().reshape(-1, size, size).sum(0)
    distance = (torch.arange(size, device=kernels.device) - size // 2).abs()
    rings = torch.bincount(
        distance.maximum(distance[:, None]).flatten().cpu(), light.flatten().cpu()
    )
    radius = int((rings.cumsum(0) < (1 - TRIMMED_LIGHT) * rings.sum()).sum())
    return on_grid(kernels, 2 * max(radius, 1) + 1)
