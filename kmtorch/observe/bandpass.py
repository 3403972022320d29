"""An image's energy in 72 frequency bands: where it is quiet, where it is typical, and on average.

Noise has the same energy everywhere and a scene has not, so these tell the two apart.
"""

import math

import torch
from torch import Tensor

from kmtorch import ops

TAPS, SCALES = 5, 3
CELL = 4  # responses along the side of a cell, which are two pixels apart
TILE, TILES = 128, 4  # a large image is sampled by this many tiles along each side
LEAST_SIDE = (TAPS + 2) * 2 ** (SCALES - 1)
FAINT = 0.01  # of the noise's variance: less energy than this is none
COUNT = 3 * SCALES * (TAPS**2 - 1)


@ops.table
def _filters(like: Tensor) -> Tensor:
    """Return Krawtchouk's filters (1 + z)⁴⁻ᵏ(1 - z)ᵏ with unit norm, which leak little from shading."""
    rows = like.new_ones(TAPS, 1)
    for step in range(TAPS - 1):
        sign = 1 - 2 * (torch.arange(TAPS, device=like.device) > step)[:, None]
        zero = torch.zeros_like(rows[:, :1])
        rows = torch.cat([rows, zero], 1) + sign * torch.cat([zero, rows], 1)
    return (rows / rows.norm(dim=1, keepdim=True)).T


def tiles(images: Tensor) -> Tensor:
    """Cut images (B, C, H, W) into tiles (B, C, n, h, w), or leave small ones whole."""
    images = images[:, :, None]
    for dim in (-2, -1):
        if (length := images.shape[dim]) > TILE * TILES:
            starts = (n * (length - TILE) // (TILES - 1) // 8 * 8 for n in range(TILES))
            images = torch.cat([images.narrow(dim, start, TILE) for start in starts], 2)
    return images


def _filtered(values: Tensor, filters: Tensor, dim: int) -> Tensor:
    """Return every second response along `dim` to each of `filters` (`TAPS`, F), in a new first axis."""
    taps = values.unfold(dim, TAPS, 2).movedim(-1, 0)
    return ops.matmul(filters.T, taps.reshape(TAPS, -1)).view(-1, *taps.shape[1:])


def _cells(values: Tensor) -> Tensor:
    """Return means of responses (F, B, n, h, w) over cells: (B, cells, F)."""
    return ops.block_mean(values, min(CELL, *values.shape[-2:])).flatten(2).movedim(0, -1)


def band_energies(planes: Tensor, gaps: Tensor, read: Tensor, photon: Tensor) -> Tensor:
    """Return the log energies (B, `COUNT`) of planes (B, n, H, W), whose `gaps` do not count.

    The unit is the variance read + photon × intensity, whose terms are (B, 1, 1).
    """
    gaps, filters, found = gaps.to(planes.dtype), _filters(planes), []
    planes = planes.nan_to_num(0, 0, 0)
    for scale in range(SCALES):
        if scale:
            planes, gaps = ops.block_mean(planes, 2), ops.block_mean(gaps, 2)
        responses, touched = (
            _filtered(_filtered(values, taps, -2), taps, -1).flatten(0, 1)
            for values, taps in ((planes, filters), (gaps, filters[:, :1]))
        )
        level = _cells(responses[:1]) / filters[:, 0].sum().square()
        energy, missing = _cells(responses[1:].square()) * 4**scale, _cells(touched)
        # A cell without any energy is clipped or padded.
        weight = ((missing == 0) & (energy.amax(2, keepdim=True) > 1e-11)) + 1e-9
        weight = (weight / weight.sum(1, keepdim=True)).to(planes.dtype)
        energy = energy / (read + photon * level.clamp_min(0)) + FAINT
        harmonic, geometric, plain = (
            (term * weight).sum(1) for term in (energy.reciprocal(), energy.log(), energy)
        )
        found += [geometric, geometric + harmonic.log(), plain.log() - geometric]
    return torch.cat(found, 1) / math.log(10)
