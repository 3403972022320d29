"""Where a frame shows the scene of a reference: shifted by any amount, rotated, or turned half round."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.ops import fourier

ANGLES, RINGS = 180, 12  # samples of the spectrum's half plane
REFINEMENTS = 3
# A turn must take the misfit down to this share. An object may be nearly symmetric, so a half turn more.
ROTATED, INVERTED = 0.75, 0.5


class Pose(NamedTuple):
    """Of n frames: the reference's point p, from the middle, is at R(angle)·p + shift in each."""

    angle: Tensor  # (n,), from down towards right
    shift: Tensor  # (n, 2), pixels down and right

    def rotation(self) -> Tensor:
        cos, sin = self.angle.cos(), self.angle.sin()
        return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))

    def turned(self, points: Tensor) -> Tensor:
        """Return R·p, for a point (n or 1, 2)."""
        return (self.rotation() * points[:, None]).sum(-1)


class Match(NamedTuple):
    pose: Pose
    likeness: Tensor  # (n,): the correlation of frame and reference
    seen: Tensor  # (n,): how much of the scene the frame shows, against the reference


def _axes(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel's distance from the middle, as (H, 1) down and (W,) right."""
    down, right = (
        torch.arange(n, device=images.device, dtype=images.dtype) - (n - 1) / 2
        for n in images.shape[-2:]
    )
    return down[:, None], right


def posed(images: Tensor, pose: Pose, mode: str = "bicubic") -> tuple[Tensor, Tensor]:
    """Return frames (n, C, H, W) as the reference lies, and (n, 1, H, W) where they cover it."""
    (down, right), rotation = _axes(images), pose.rotation()[..., None, None]
    places = rotation[:, :, 0] * down + rotation[:, :, 1] * right + pose.shift[..., None, None]
    y, x = (2 * place / n for place, n in zip(places.unbind(1), images.shape[-2:], strict=True))
    moved = functional.grid_sample(images, torch.stack([x, y], -1), mode, "border", False)
    return moved, (x.abs().maximum(y.abs()) < 1)[:, None]


def _polar(details: Tensor) -> Tensor:
    """Return the spectrum's amplitude on rings, transformed along them. A shift does not change it."""
    (down, right), side = _axes(details), ops.good_length(max(details.shape[-2:]))
    rim = (2 * down / len(down)).square() + (2 * right / len(right)).square()
    spectrum = torch.fft.fft2(details * (3 - 3 * rim).clamp(0, 1), s=(side, side))
    turn = torch.arange(ANGLES, device=details.device, dtype=details.dtype) * (math.pi / ANGLES)
    radius = torch.linspace(0.06, 0.3, RINGS, device=details.device, dtype=details.dtype)[:, None]
    grid = torch.stack([radius * turn.sin(), radius * turn.cos()], -1) + 1 / side
    amplitude = fourier.power(spectrum).sqrt().roll((side // 2, side // 2), (2, 3))
    rings = functional.grid_sample(
        amplitude, grid.expand(len(details), -1, -1, -1), align_corners=False
    )
    return torch.fft.rfft(rings[:, 0] / (rings[:, 0].mean(-1, keepdim=True) + 1e-20) - 1)


class Reference:
    """A reference finds the poses of band-passed frames (n, 1, H, W) against its own."""

    def __init__(self, detail: Tensor) -> None:
        self.detail, self.shape = detail, ops.canvas(detail, *detail.shape[-2:])
        self.spectrum, self.polar = fourier.forward(ops.pad(detail, self.shape)), _polar(detail)
        (down, right), (y, x) = _axes(detail), torch.gradient(detail, dim=(2, 3))
        bend = torch.gradient(y, dim=2)[0] + torch.gradient(x, dim=3)[0]
        # Its changes by exposure, blur, a shift each way, and a rotation.
        self.terms = torch.cat([detail, bend, y, x, x * down - y * right], 1).flatten(2)

    def __call__(self, details: Tensor) -> Match:
        """Find each frame's pose. It is tried upright and inverted, also at the spectra's angle."""
        angle = torch.fft.irfft((_polar(details) * self.polar.conj()).sum(1), ANGLES).argmax(1)
        angle = ((angle + ANGLES // 2) % ANGLES - ANGLES // 2).to(details.dtype) * (
            math.pi / ANGLES
        )
        zero = torch.zeros_like(angle)
        starts = (zero, False), (angle, True), (zero + math.pi, False), (angle + math.pi, True)
        fits = [self._fitted(details, start, free) for start, free in starts]
        tables = torch.stack(
            [torch.cat([p.angle[:, None], p.shift, m[:, None]], 1) for p, m in fits]
        )
        doubts = 1, ROTATED, INVERTED, INVERTED * ROTATED
        best = torch.stack([m / doubt for (_, m), doubt in zip(fits, doubts, strict=True)]).argmin(
            0
        )
        table = tables.take_along_dim(best[None, :, None], 0)[0]
        pose = Pose(table[:, 0], table[:, 1:3])
        moved, covered = posed(details, pose, "bilinear")
        own, wanted = (ops.total(part.square()) + 1e-30 for part in (details, self.detail))
        likeness = ops.total(moved * covered * self.detail) / (own.sqrt() * wanted.sqrt())
        shares = (ops.total(part.square() * covered) for part in (self.detail, moved))
        seen = (next(shares) / wanted) / (next(shares) / own + 1e-30)
        return Match(pose, likeness.flatten(), seen.flatten())

    def correlation(self, details: Tensor) -> tuple[Tensor, Tensor]:
        """Return the highest correlation (n,) over all shifts, and that shift (n, 2)."""
        spectrum = fourier.forward(ops.pad(details, self.shape)) * self.spectrum.conj()
        peak, place = fourier.inverse(spectrum, self.shape).flatten(1).max(1)
        places = zip((place // self.shape[1], place % self.shape[1]), self.shape, strict=True)
        shift = torch.stack([(p + n // 2) % n - n // 2 for p, n in places], 1).to(details.dtype)
        norms = (ops.total(part.square()).flatten().sqrt() for part in (details, self.detail))
        return peak / (next(norms) * next(norms) + 1e-30), shift

    def _fitted(self, details: Tensor, angle: Tensor, free: bool) -> tuple[Pose, Tensor]:
        """Fit the poses by correlation and Gauss-Newton steps; also return the unexplained share."""
        pose = Pose(angle, angle.new_zeros(len(angle), 2))
        moved, covered = posed(details, pose, "bilinear")
        pose = pose._replace(shift=pose.turned(self.correlation(moved * covered)[1]))
        terms = self.terms if free else self.terms[:, :-1]
        for _ in range(REFINEMENTS if free else 2):
            moved, covered = (part.flatten(2) for part in posed(details, pose, "bilinear"))
            seen = terms * covered
            normal, right = ops.matmul(seen, terms.mT), ops.matmul(seen, moved.mT)
            ridge = torch.diag_embed(1e-4 * normal.diagonal(dim1=1, dim2=2) + 1e-30)
            weights = ops.cholesky_solve(right, torch.linalg.cholesky_ex(normal + ridge).L)[..., 0]
            step = (-weights[:, 2:] / weights[:, :1]).nan_to_num(0, 0, 0)
            turn = step[:, 2].clamp(-0.1, 0.1) if free else 0
            pose = Pose(pose.angle + turn, pose.shift + pose.turned(step[:, :2].clamp(-2, 2)))
        # What the pose leaves outside counts as half explained, or a sliver would fit best.
        whole = ops.total(details.square()).flatten()
        inside = (moved.square() * covered).sum((1, 2))
        left = inside - (weights * right[..., 0]).sum(1)
        share = left / inside + (1 - inside / whole).clamp_min(0).square() / 2
        return pose, share.where(weights[:, 0] > 0, 1).nan_to_num(1).clamp_min(1e-4)


def about_their_mean(pose: Pose) -> Pose:
    """Return the poses against their mean angle and position, with the first one's way up."""
    tilt = (pose.angle + math.pi / 2) % math.pi - math.pi / 2
    upright = Pose(-pose.angle, pose.shift).turned(pose.shift)
    shift = pose.shift - pose.turned(upright.mean(0, keepdim=True).round())
    return Pose(pose.angle - tilt.mean() - (pose.angle - tilt)[0], shift)
