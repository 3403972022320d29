"""Kernels with a handful of parameters, as mixtures: a defocused lens's, and a smooth spot."""

import itertools
import math

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.components import UNUSED, VARIANCE_FLOOR
from kmtorch.kernels.gaussians import Densities, Gaussians, monomials

SUBPIXELS = 3  # along a pixel's side, by which a disc's edge is drawn
WIDTHS = 6  # that a spot's components choose from
LEAST_FOR_DISC = 10  # components; fewer cannot draw its edge


def discs(radii: Tensor, size: int) -> Tensor:
    """Draw unit-sum discs (..., size, size) of these radii (...), in pixels."""
    fine = size * SUBPIXELS
    axis = torch.arange(fine, device=radii.device, dtype=radii.dtype) - fine // 2
    light = (radii[..., None, None] * SUBPIXELS + 0.5 - axis[:, None].hypot(axis)).clamp(0, 1)
    light = light.unflatten(-1, (size, -1)).sum(-1).unflatten(-2, (size, -1)).sum(-2)
    return light / ops.total(light)


def rings(radius: Tensor, count: int) -> Gaussians:
    """Cover discs of `radius` (R, 1) with `count` Gaussians: one in the middle, and two rings."""
    inner = (count - 1) // 3
    outer = count - 1 - inner
    slot = torch.arange(count, device=radius.device, dtype=radius.dtype)
    ring = (slot > 0).to(slot.dtype) + (slot > inner)
    members = ring * inner + (ring == 0) + (ring == 2) * (outer - 2 * inner)
    # The rings get thinner outwards, which keeps the edge sharp.
    low, high = ((edge / 3) ** 0.7 for edge in (ring, ring + 1))
    turn, distance = 2 * math.pi * slot / members, radius * (low + high) / 2 * (ring > 0)
    radial = (radius * (high - low)).square() / (4 + 4 * (ring > 0)) + VARIANCE_FLOOR
    along = radial.maximum((distance * 2.5 / members).square())
    cos, sin, log_mass = turn.cos(), turn.sin(), ((high**2 - low**2) / members).log()
    xx, yy = radial * cos**2 + along * sin**2, radial * sin**2 + along * cos**2
    xy = (radial - along) * cos * sin
    return Gaussians(log_mass.expand_as(xx), distance * cos, distance * sin, xx, xy, yy)


@ops.table
def _subsets(most: int, like: Tensor) -> Tensor:
    """Return every choice of one to `most` widths, as rows of 0 and 1."""
    rows = itertools.product((0, 1), repeat=WIDTHS)
    return like.new_tensor([row for row in rows if 0 < sum(row) <= most])


def spot(kernels: Tensor, count: int) -> Gaussians:
    """Fit concentric Gaussians of one shape to kernels (R, h, h), in `count` slots.

    Their weights are the non-negative least squares, found by trying every choice of widths.
    """
    size, flat = kernels.shape[-1], kernels.flatten(1)
    grid = monomials(size, kernels)
    # The square's moments, since faint light far out is mostly the fit's error.
    mass, *moments = ops.matmul(flat * flat, grid.T)[..., None].unbind(1)
    x, y, xx, xy, yy = (moment / mass for moment in moments)
    xx, xy, yy = xx - x * x, xy - x * y, yy - y * y
    # Part of the elongation is the scene's.
    rounder = 0.15 * (xx + yy) + 2 * VARIANCE_FLOOR
    xx, yy = xx + rounder, yy + rounder
    steps = torch.linspace(0, 1, WIDTHS, device=flat.device, dtype=flat.dtype)
    least = 2 * VARIANCE_FLOOR
    scale = least * max((size / 7) ** 2 / least, 4) ** steps / (xx * yy - xy * xy).sqrt()
    zero, shapes = torch.zeros_like(scale), (scale * xx, scale * xy, scale * yy)
    basis = Densities.of(Gaussians(zero, x + zero, y + zero, *shapes)).exponents(grid)
    basis = basis.clamp_min(-30).exp()
    norms = basis.norm(dim=2)
    basis, chosen = basis / norms[..., None], _subsets(min(count, WIDTHS // 2), flat)
    gram = ops.matmul(basis, basis.mT)[:, None] * (chosen[:, None] * chosen[..., None])
    right = (basis * flat[:, None]).sum(2)[:, None] * chosen
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(1.0001 - chosen)).L
    weights = ops.cholesky_solve(right[..., None], factor)[..., 0]
    explained = (weights * right).sum(2).where((weights >= 0).all(2), -1)
    weights = weights.take_along_dim(explained.argmax(1)[:, None, None], 1)[:, 0] / norms
    log_mass = weights.clamp_min(1e-20).log().clamp_min(UNUSED)
    order = log_mass.argsort(dim=1, descending=True, stable=True)
    slot = torch.arange(count, device=flat.device)
    order = order[:, slot.clamp_max(WIDTHS - 1)]
    return Gaussians(*(part.gather(1, order) for part in (log_mass, zero, zero, *shapes)))
