"""The stage as a part."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.prepare.culling import Culling
from kmtorch.prepare.highlights import Highlights
from kmtorch.prepare.observed import Observed
from kmtorch.prepare.overlays import Bars, Stamps
from kmtorch.prepare.register import Registration
from kmtorch.prepare.repair import HotPixels, mended, scaled
from kmtorch.prepare.scene import Region
from kmtorch.prepare.stacking import Stacking
from kmtorch.prepare.survey import Surveyor
from kmtorch.prepare.warp import Unwarping

TILE, MARGIN = 1024, 96  # px: large images are searched in tiles, to bound memory


@dataclass(frozen=True)
class Preparation:
    bars: Bars | None = Bars()
    stamps: Stamps | None = Stamps()
    culling: Culling = Culling()
    stacking: Stacking = Stacking()
    register: Registration = Registration()
    unwarp: Unwarping | None = Unwarping()
    survey: Surveyor = Surveyor()
    hot_pixels: HotPixels | None = HotPixels()
    highlights: Highlights | None = Highlights()
    region: Region = Region()

    def observe(self, frames: Tensor, noise: Tensor | None) -> Observed:
        """`noise` (B,) is a known standard deviation, in the frames' units."""
        facts = self.survey(frames, None if noise is None else noise.view(-1, 1, 1, 1, 1))
        hot = torch.zeros_like(frames, dtype=torch.bool) if self.hot_pixels else None
        covered = torch.zeros_like(frames, dtype=torch.bool) if self.highlights else None
        if hot is None and covered is None:
            return Observed(frames, facts, None, None)
        tiles = (ops.spans(length, TILE, MARGIN) for length in frames.shape[-2:])
        for (read_y, keep_y, to_y), (read_x, keep_x, to_x) in itertools.product(*tiles):
            values, known = scaled(frames[..., read_y, read_x], facts)
            if self.hot_pixels and hot is not None:
                found = self.hot_pixels(values, facts.variance)
                hot[..., to_y, to_x] = found[..., keep_y, keep_x]
                values, _ = mended(values, known, found)
            if self.highlights and covered is not None:
                found = self.highlights(values, facts.ceiling)
                covered[..., to_y, to_x] = found[..., keep_y, keep_x]
        masks = hot, covered
        nothing = frames.new_zeros((), dtype=torch.bool)
        wanted = torch.stack([nothing if mask is None else mask.any() for mask in masks]).tolist()
        hot, covered = (mask if on else None for mask, on in zip(masks, wanted, strict=True))
        return Observed(frames, facts, hot, covered)
