"""Timestamps, captions, scale bars and watermarks, which were laid over the image after the blur.

They would pass for a sharp scene, or be restored into ringing. Images are (B, 1, H, W), in any units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Odd, Ratio, Share, Weight
from kmtorch.observe.overlays import LEAST_SIDE
from kmtorch.observe.scene import CELL

NOISE_STEP = 0.3  # of white noise's usual bend; its steps from cell to cell stay below that


def _cell_maximum(values: Tensor) -> Tensor:
    """Return each cell's maximum. `max_pool2d` also tracks where it lies, at several times the cost."""
    rows, columns = values.shape[-2:]
    values = functional.pad(values, (0, -columns % CELL, 0, -rows % CELL), value=-torch.inf)
    across = values.unflatten(-2, (-1, CELL)).amax(-2)
    return reduce(torch.maximum, across.unflatten(-1, (-1, CELL)).unbind(-1))


def _bends(grey: Tensor) -> Iterator[Tensor]:
    """Return the size of the second difference, in each of four directions."""
    rows, columns = grey.shape[-2:]
    padded, twice = functional.pad(grey, (1, 1, 1, 1), mode="replicate"), 2 * grey
    for y, x in ((0, 1), (1, 0), (0, 0), (0, 2)):
        ahead, behind = (
            padded[..., v : v + rows, u : u + columns] for v, u in ((y, x), (2 - y, 2 - x))
        )
        yield (ahead + behind).sub_(twice).abs_().nan_to_num_(0, 0, 0)


def _usual(cells: Tensor) -> Tensor:
    """Return the value that nine tenths of a median row stay under. Few rows hold lettering."""
    each = cells.sort(3).values[..., cells.shape[3] * 9 // 10, None].sort(2).values
    blank, count = (each == 0).sum(2, keepdim=True), each.shape[2]  # such rows tell nothing
    return each.gather(2, ((blank + count) // 2).clamp_max(count - 1))


@dataclass(frozen=True)
class Lettering:
    """A line that is sharp to the pixel in every direction, in an image where little else is."""

    contrast: Weight = 1.7  # times the bend that most of the image stays under
    faintest: Share = 0.05  # of the largest bend; without noise, rounding would pass for detail
    steepness: Weight = 0.62  # the bend over the local range; a lens and a sensor leave less
    length: Odd = 7  # in cells of 4×4 pixels; anything shorter is a star, a lamp or a hot pixel
    elsewhere: Weight = 0.4  # with more sharp detail beside it than this share, it is of the scene
    slenderness: Ratio = 1.5  # a rounder area may be the subject itself, with its photons' noise
    scene_left: Share = 0.25  # of the coarse edges' energy lies outside such an area, if it is not
    rim: Share = 0.3  # of the lettering's mean bend; weaker ones next to it are of the scene

    def __call__(self, grey: Tensor) -> Tensor | None:
        """Return a mask that is true on and around the lettering, or None if the batch has none."""
        rows, columns = grey.shape[-2:]
        if min(rows, columns) < LEAST_SIDE:
            return None
        bends = torch.cat([_cell_maximum(bend) for bend in _bends(grey)], 1)
        least = ops.window_maximum(bends, 3).amin(1, keepdim=True)
        usual = _usual(least).minimum(_usual(least.mT))
        limit = (self.contrast * usual).maximum(self.faintest * least.amax((2, 3), keepdim=True))
        high, low = (
            ops.window_maximum(_cell_maximum(v.nan_to_num(0, 0, 0)), 3) for v in (grey, -grey)
        )
        sharp = (least > limit.maximum(self.steepness * (high + low))).to(grey.dtype)
        area = sharp * self._near_line(sharp).maximum(self._near_line(sharp.mT).mT)
        if not area.any():
            return None

        limit = limit.maximum(self.rim * ops.total(least * area) / ops.total(area).clamp_min(1))
        # A caption's box, or a letter's straight stem, is sharp in one direction only.
        edged = (bends.amax(1, keepdim=True) > limit).to(grey.dtype)
        for _ in range(3):
            area = area.maximum(edged * ops.window_maximum(area, 5))
        area = 1 - ops.window_maximum(1 - ops.window_maximum(area, 5), 5)
        area = area * self._stands_apart(area, sharp * least, grey, usual)
        if not area.any():
            return None
        area = area.repeat_interleave(CELL, -2).repeat_interleave(CELL, -1)[..., :rows, :columns]
        return self._trimmed(area, reduce(torch.maximum, _bends(grey)) > limit)

    def _near_line(self, sharp: Tensor) -> Tensor:
        """Return the cells within four of a horizontal line of `sharp` ones, which is three high."""
        shape, reach = (3, self.length), (1, self.length // 2)
        line = functional.avg_pool2d(sharp, shape, 1, reach, divisor_override=1) == 3 * self.length
        return ops.window_maximum(ops.window_maximum(line.to(sharp.dtype), self.length, 1), 9)

    def _stands_apart(self, area: Tensor, bends: Tensor, grey: Tensor, usual: Tensor) -> Tensor:
        """Return whether `area` holds most of the sharp `bends`, and is not the image's subject."""
        largest = bends.amax((2, 3), keepdim=True).clamp_min(1e-30)
        detail = (bends / largest).square()
        alone = ops.total(detail * (1 - area)) < self.elsewhere * ops.total(detail * area)
        sides = torch.cat([ops.total(area.amax(dim, keepdim=True)) for dim in (2, 3)], 1)
        slender = sides.amax(1, keepdim=True) >= self.slenderness * sides.amin(1, keepdim=True)
        coarse = functional.avg_pool2d(grey / largest, CELL, ceil_mode=True)
        edges = ops.energy(ops.gradient(coarse))[..., :-1, :-1].nan_to_num(0, 0, 0)
        beside = edges * (1 - ops.window_maximum(area, 3)[..., :-1, :-1])
        # A lone light's trail is slender too, but beside it there is only noise.
        noise = (NOISE_STEP * usual / largest).clamp_min(1e-4).square()
        line = slender & (beside.amax((2, 3), keepdim=True) > noise)
        return alone & (line | (ops.total(beside) > self.scene_left * ops.total(edges)))

    def _trimmed(self, area: Tensor, sharp: Tensor) -> Tensor:
        """Return `area` less the scene around the letters, which is smooth up to its rim."""
        scene, smooth = 1 - area, 1 - ops.window_maximum(sharp.to(area.dtype), 3)
        for _ in range(2 * CELL):  # as deep as the area was grown; a caption's box may be faint
            scene = scene.maximum(ops.window_maximum(scene, 3) * smooth)
        return scene == 0
