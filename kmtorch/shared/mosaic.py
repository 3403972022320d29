"""Many scenes side by side, with gaps between them.

The kernel step and the score are sums over the pixels, and so become sums over the scenes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.observe.noise_model import Spectrum
from kmtorch.observe.repair import fill
from kmtorch.observe.scene import RegionOfInterest

GAP = 12  # px. The edges beside a gap are not fitted on, so no blur has to fit within it
NOISE = 40  # variances count as contrast, so that a noisy scene is not raised to the others'
FAINT = 0.3  # of the usual contrast count too, so that a faint one is raised only so far


def gains(planes: Sequence[Tensor], variance: Tensor) -> Tensor:
    """Return the factors (n,) that even out the contrast of scenes (C, h, w), so that none rules."""
    squares = (p.diff(dim=1)[..., 1:].square() + p.diff(dim=2)[:, 1:].square() for p in planes)
    contrast = torch.stack([s.nanmean() for s in squares]) + NOISE * variance + 1e-8
    usual = contrast.log().mean().exp()
    return (usual / (contrast + FAINT * usual)).sqrt()


def laid_out(planes: Sequence[Tensor], gap: float) -> Tensor:
    """Return scenes (C, h, w) in the rows of about a square, with the value `gap` between them."""
    planes = sorted(planes, key=lambda plane: -plane.shape[1])
    side = math.sqrt(sum((p.shape[1] + GAP) * (p.shape[2] + GAP) for p in planes))
    rows: list[list[Tensor]] = []
    for plane in planes:
        if not rows or sum(other.shape[2] for other in rows[-1]) >= side:
            rows.append([])
        lower = rows[-1][0].shape[1] - plane.shape[1] if rows[-1] else GAP
        rows[-1].append(functional.pad(plane, (0, GAP, 0, lower), value=gap))
    strips = [torch.cat(row, 2) for row in rows]
    width = max(strip.shape[2] for strip in strips)
    padded = [functional.pad(strip, (0, width - strip.shape[2]), value=gap) for strip in strips]
    return torch.cat(padded, 1)[:, :-GAP, :-GAP]


def mosaics(each: Sequence[Sequence[tuple[Tensor, Tensor]]]) -> tuple[Tensor, Tensor]:
    """Return frames (B, 1, C, H, W) and their noise (B,), from lists of scenes with their variances."""
    made, noises = [], []
    for pieces in each:
        planes, variance = [plane for plane, _ in pieces], torch.stack([v for _, v in pieces])
        factors = gains(planes, variance)
        made.append(laid_out([p * f for p, f in zip(planes, factors, strict=True)], torch.nan))
        noises.append((factors.square() * variance).mean().sqrt())
    rows, columns = (max(one.shape[dim] for one in made) for dim in (1, 2))
    margins = ((0, columns - one.shape[2], 0, rows - one.shape[1]) for one in made)
    padded = [
        functional.pad(x, sides, value=torch.nan) for x, sides in zip(made, margins, strict=True)
    ]
    return torch.stack(padded)[:, None], torch.stack(noises)


def joined(roi: RegionOfInterest) -> RegionOfInterest:
    """Return a whole batch's regions as one. Gradients pass, and the host does not wait."""
    planes = roi.frames[:, 0]
    factors = gains(planes.unbind(), roi.variance.flatten()).view_as(roi.variance)
    values, known = (laid_out(part.unbind(), 0)[None] for part in (planes * factors, roi.known))
    frames, nothing = fill(values, known.expand_as(values))[None], torch.zeros_like(known)
    variance, sky, *logs = (
        part.mean(0, keepdim=True)
        for part in (roi.variance * factors.square(), roi.sky, *(p.log() for p in roi.spectrum))
    )
    spectrum, night = Spectrum(*(log.exp() for log in logs)), ops.total(nothing) > 0
    return RegionOfInterest(frames, known, nothing, nothing, variance, sky.round(), night, spectrum)
