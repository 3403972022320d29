"""At night, each small light draws the kernel itself. This finds such streaks.

They are too bright to follow a linear model, and so thin that the loop takes them for sharp
edges. So they give a first kernel, and are then left out of the fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.constants import Count, Odd, Share, Weight
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.shapes import centred, likeness

SIDE, RIM = 33, 4  # px: of a streak's patch, and the dark ring around it


class Found(NamedTuple):
    kernels: Tensor  # (B, h, h); all zero for an image without streaks
    covered: Tensor  # (B, 1, H, W): 1 on and around the lights of an image that has them


@dataclass(frozen=True)
class Streaks:
    """A streak is a thin, bright, lone figure that the image shows several times."""

    darkness: Share = 0.35  # of the range: a night scene's mean is below this
    thickness: Odd = 7  # px at most
    contrast: Share = 0.15  # of the range, over the surroundings
    isolation: Share = 0.9  # of the light around lies within the patch
    candidates: Count = 12
    likeness: Share = 0.85
    copies: Count = 3
    peak: Share = 0.4  # of the range, over the surroundings
    spread: Weight = 8.0  # px², the mean squared radius; a smaller figure is a light in focus
    slenderness: Weight = 3.0  # length over width; all small blobs look alike
    margin: Odd = 21  # px, masked around each light

    def __call__(self, grey: Tensor) -> Found | None:
        """`grey` is (B, 1, H, W) on the 0-1 scale. None if the batch has no streaks."""
        dark = ops.average(grey) < self.darkness
        if min(grey.shape[-2:]) < 4 * SIDE or not dark.any():
            return None
        thin = self._thin(grey) * dark
        size = 2 * SIDE + 1
        kernels = on_grid(self._streak(thin), size)
        long = self._streak(self._thin(ops.block_mean(grey, 2)) * dark)
        long = on_grid(ops.resize(long, (2 * SIDE, 2 * SIDE), "bilinear") / 4, size)
        kernels = kernels.where(ops.total(kernels) > 0, long)
        if not kernels.any():
            return None
        covered = ops.window_maximum(thin.sign(), self.margin)
        return Found(kernels, covered * ops.total(kernels).sign()[:, None])

    def _thin(self, grey: Tensor) -> Tensor:
        """The top-hat transform, where it is bright."""
        opened = ops.window_maximum(-ops.window_maximum(-grey, self.thickness), self.thickness)
        return (grey - opened) * (grey - opened > self.contrast)

    def _streak(self, thin: Tensor) -> Tensor:
        inner = ops.window_mean(thin, SIDE) * SIDE**2
        outer = ops.window_mean(thin, SIDE + 2 * RIM) * (SIDE + 2 * RIM) ** 2
        blob = ops.window_mean(ops.window_mean(thin, SIDE // 2 | 1), SIDE // 2 | 1)
        lone = (blob >= ops.window_maximum(blob, SIDE)) & (inner > self.isolation * outer + 0.1)
        light, places = (inner * lone).flatten(1).topk(self.candidates)
        padded, axis = (
            functional.pad(thin[:, 0], [SIDE // 2] * 4),
            torch.arange(SIDE, device=thin.device),
        )
        down, across = (
            p[..., None] + axis for p in (places // thin.shape[-1], places % thin.shape[-1])
        )
        each = torch.arange(len(thin), device=thin.device)
        cut = padded[each[:, None, None, None], down[..., None], across[..., None, :]]
        patches = centred(cut)
        offset = (axis - SIDE // 2).square()
        spread = ops.total(patches * (offset + offset[:, None]))[..., 0, 0]
        compactness = ops.total(patches.square())[..., 0, 0]
        # A line of length L and width w has a spread of L²/12, and an area of L·w.
        slender = (12 * spread).sqrt() > (self.slenderness / compactness).sqrt()
        real = (light > 0) & (cut.amax((2, 3)) > self.peak) & (spread > self.spread) & slender
        if not (real.sum(1) >= self.copies).any():
            return torch.zeros_like(patches[:, 0])
        alike = likeness(patches[:, None], patches[:, :, None]) > self.likeness
        copies = (alike & real[:, None]).sum(2) * real
        # Among equals the thinnest, which clipping has spread least.
        best = (copies + compactness * real).argmax(1)
        return patches[each, best] * (copies[each, best] >= self.copies)[:, None, None]
