"""A mixture as a measurement: the shape of its half maximum, and its transfer function."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.gaussians import Gaussians

SAMPLES = 129  # along each side of the box that holds the half maximum


class HalfMaximum(NamedTuple):
    fwhm: Tensor
    ellipticity: Tensor
    angle: Tensor


class Figures(NamedTuple):
    """These are one PSF's figures, as plain numbers."""

    fwhm: float
    ellipticity: float
    angle: float


def typical(psfs: Iterable[Figures | None]) -> Figures | None:
    """Return the figures of the PSF of median width."""
    ordered = sorted(filter(None, psfs))
    return ordered[(len(ordered) - 1) // 2] if ordered else None


def _density(gaussians: Gaussians, right: Tensor, up: Tensor) -> Tensor:
    """Return the density of one mixture (N,) at points of any shape."""
    log_mass, x, y, xx, xy, yy = gaussians
    right, up, determinant = right[..., None] - x, up[..., None] - y, xx * yy - xy * xy
    squared = (yy * right**2 - 2 * xy * right * up + xx * up**2) / determinant
    return (log_mass - (determinant.log() + squared) / 2).clamp_min(-60).exp().sum(-1)


def _ellipse(gaussians: Gaussians) -> Tensor:
    """Return the area of one mixture's half maximum, and that region's moments xx, xy and yy."""
    log_mass, x, y, xx, xy, yy = gaussians
    peak = _density(gaussians, x, y).max()
    # Wherever the sum reaches half of its peak, one of its N terms reaches an N-th of that.
    room = 2 * (log_mass - (xx * yy - xy * xy).log() / 2 - (peak / (2 * len(x))).log())
    centres = torch.stack([x, y])[:, room > 0]
    reach = (torch.stack([xx, yy]) * room)[:, room > 0].sqrt()
    low, high = (centres - reach).amin(1), (centres + reach).amax(1)
    for _ in range(2):  # the second box is tight
        step = (high - low) / (SAMPLES - 1)
        axes = low[:, None] + step[:, None] * torch.arange(SAMPLES, dtype=x.dtype, device=x.device)
        points = torch.stack(torch.meshgrid(*axes, indexing="ij"))
        light = _density(gaussians, *points)
        over = light - light.max() / 2
        low, high = points[:, over > 0].amin(1) - 2 * step, points[:, over > 0].amax(1) + 2 * step
    # The share of each sample's cell that lies inside.
    inside = (0.5 + over / (torch.hypot(*torch.gradient(light)) + 1e-30)).clamp(0, 1)
    right, up = points - ops.total(points * inside) / inside.sum()
    moments = (torch.stack([right * right, right * up, up * up]) * inside).sum(
        (1, 2)
    ) / inside.sum()
    return torch.cat([(inside.sum() * step.prod())[None], moments])


def half_maximum(gaussians: Gaussians) -> HalfMaximum:
    """Measure the half maximum of mixtures (..., N), on the CPU and in double precision."""
    like = gaussians.x
    table = torch.stack(gaussians, -2).detach().cpu().double().reshape(-1, 6, like.shape[-1])
    each = torch.stack([_ellipse(Gaussians(*one[:, one[0] > one[0].max() - 20])) for one in table])
    area, xx, xy, yy = each.T.reshape(4, *like.shape[:-1])
    middle, gap = (xx + yy) / 2, ((xx - yy) / 2).hypot(xy)
    figures = (
        2 * (area / math.pi).sqrt(),
        1 - ((middle - gap) / (middle + gap)).sqrt(),
        (2 * xy).atan2(xx - yy) / 2,
    )
    return HalfMaximum(*(figure.to(like.dtype).to(like.device) for figure in figures))


def line_widths(gaussians: Gaussians) -> Tensor:
    """Return the FWHM (2,) of one mixture's line spread along x and along y."""
    log_mass, x, y, xx, _, yy = (part.detach().cpu().double() for part in gaussians)
    means, variances, shares = torch.stack([x, y]), torch.stack([xx, yy]), log_mass.softmax(0)
    reach = 3 * (shares * (means.square() + variances)).sum(1).sqrt()
    places = reach[:, None] * torch.linspace(-1, 1, 32 * SAMPLES, device="cpu")
    gaps = (places[..., None] - means[:, None]).square() / variances[:, None]
    light = ((shares * variances.rsqrt())[:, None] * (-gaps / 2).exp()).sum(2)
    over = light >= light.amax(1, keepdim=True) / 2
    return places.where(over, -math.inf).amax(1) - places.where(over, math.inf).amin(1)


def modulation(gaussians: Gaussians, size: int) -> Tensor:
    """Return |FK| (..., size, size), with the frequency 0 at (size // 2, size // 2)."""
    log_mass, x, y, xx, xy, yy = (part[..., None, None] for part in gaussians)
    right = (torch.arange(size, device=x.device, dtype=x.dtype) - size // 2) * (2 * math.pi / size)
    up = -right[:, None]
    exponent = log_mass.log_softmax(-3) - (xx * right**2 + 2 * xy * right * up + yy * up**2) / 2
    amplitude, phase = exponent.clamp_min(-60).exp(), x * right + y * up
    return (amplitude * phase.cos()).sum(-3).hypot((amplitude * phase.sin()).sum(-3))
