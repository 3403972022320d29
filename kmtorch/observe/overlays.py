"""What was laid over the image after the blur: frames, bars, timestamps and watermarks.

Their edges are sharp, and would pass for a sharp scene. Images are (B, 1, H, W), in any units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Odd, Ratio, Share, Weight
from kmtorch.observe.scene import CELL

LEAST_SIDE = 48  # px; a smaller image has too little scene to tell an overlay from
# Shares of a line that have exactly a bar's value. Clipped noise leaves about half at it.
BLANK, NOISY = 0.95, 0.75


@dataclass(frozen=True)
class Bars:
    """Lines of one value along a border, which end in a step that is steeper than the scene beyond."""

    tolerance: Weight = 0.06  # of the image's mean deviation; compression ripples a bar
    level_share: Share = 0.55  # of a line's pixels have the bar's value; it may hold a caption
    step: Weight = 3.0  # times the next differences
    widest: Share = 0.35  # of the image
    lettered_share: Share = 0.15  # at least, of a line of a data bar's lettering, is its ground

    def __call__(self, grey: Tensor) -> Tensor:
        """Return a mask that is true on the bars."""
        if min(grey.shape[-2:]) < LEAST_SIDE:
            return torch.zeros_like(grey, dtype=torch.bool)
        stride = max(1, min(grey.shape[-2:]) // 128)  # along the lines; a sample will do
        views = (
            grey[:, 0, :, ::stride].nan_to_num(0, 0, 0),
            grey[:, 0, ::stride].mT.nan_to_num(0, 0, 0),
        )
        spread = ops.average((views[0] - ops.average(views[0])).abs())
        covered = []
        for view in views:
            near, far = (
                self._width(lines, spread).maximum(self._panel(lines))
                for lines in (view, view.flip(1))
            )
            places = torch.arange(view.shape[1], device=grey.device)
            covered.append((places < near) | (places.flip(0) < far))
        return (covered[0][:, :, None] | covered[1][:, None])[:, None]

    def _width(self, lines: Tensor, spread: Tensor) -> Tensor:
        lines = lines[:, : max(6, int(self.widest * lines.shape[1]))]
        level = (_off_border(lines) <= self.tolerance * spread).to(lines.dtype).mean(2)
        run = (level >= self.level_share).long().cumprod(1).sum(1, keepdim=True)
        steps = lines.diff(dim=1).abs().mean(2)
        places = torch.arange(steps.shape[1], device=lines.device)
        # Compression ripples the last lines of a bar, up to a block's side.
        reach = (places < run + (run > 0) * 7) & (places < len(places) - 3)
        edge = (steps * reach).argmax(1, keepdim=True)
        step, spill, *beyond = (steps.gather(1, edge + offset) for offset in range(4))
        usual = (beyond[0] + beyond[1]) / 2
        found = (run > 0) & (step > self.step * usual + self.tolerance * spread[:, 0])
        # Empty sky is level too, but it is as noisy as the lines beyond it.
        scene = lines.gather(1, (edge + 3)[..., None].expand(-1, -1, lines.shape[2]))
        grain = torch.cat([lines[:, :1], scene], 1).diff(dim=2).abs().sort(2).values
        grain = grain[..., int(self.level_share * lines.shape[2]) - 1]
        found = found & (2 * grain[:, :1] <= grain[:, 1:])
        # A resampled frame spills into one more line.
        return (edge + 1 + (spill > 2 * usual)) * found

    def _panel(self, lines: Tensor) -> Tensor:
        """Return the width of a data bar: sharp lettering on a ground that has exactly one value.

        It ends where the noise begins, so it needs no step, which a dark scene would not give.
        """
        widest = int(min(self.widest, 0.45) * lines.shape[1])
        lines = lines[:, : lines.shape[1] - widest]  # the far side may have a bar too
        ink = _off_border(lines)
        ground = (ink == 0).to(lines.dtype).mean(2)
        places = torch.arange(lines.shape[1], device=lines.device)
        edge = (places * (ground > BLANK)).amax(1, keepdim=True)
        least = ground.where(places <= edge, 1).amin(1, keepdim=True)
        beyond = ground.gather(1, (edge + 1).clamp_max(widest))
        ink = ink[:, : widest + 1] * (places[: widest + 1] <= edge)[..., None]
        sharp = 2 * ink.diff(dim=1).abs().amax((1, 2)) > ink.amax((1, 2))
        lettered = (least >= self.lettered_share) & (least < BLANK) & sharp[:, None]
        return (edge + 1) * (lettered & (edge > 0) & (edge < widest) & (beyond < NOISY))


def _off_border(lines: Tensor) -> Tensor:
    """Return how far the `lines` (B, n, m) lie from a bar's value, which is the first one's median."""
    return (lines - lines[:, :1].sort(2).values[..., lines.shape[2] // 2, None]).abs()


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
        limit = self.contrast * _usual(least).minimum(_usual(least.mT))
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
        area = area * self._stands_apart(area, sharp * least, grey)
        if not area.any():
            return None
        area = area.repeat_interleave(CELL, -2).repeat_interleave(CELL, -1)[..., :rows, :columns]
        return self._trimmed(area, reduce(torch.maximum, _bends(grey)) > limit)

    def _near_line(self, sharp: Tensor) -> Tensor:
        """Return the cells within four of a horizontal line of `sharp` ones, which is three high."""
        shape, reach = (3, self.length), (1, self.length // 2)
        line = functional.avg_pool2d(sharp, shape, 1, reach, divisor_override=1) == 3 * self.length
        return ops.window_maximum(ops.window_maximum(line.to(sharp.dtype), self.length, 1), 9)

    def _stands_apart(self, area: Tensor, bends: Tensor, grey: Tensor) -> Tensor:
        """Return whether `area` holds most of the sharp `bends`, and is not the image's subject."""
        detail = (bends / bends.amax((2, 3), keepdim=True).clamp_min(1e-30)).square()
        alone = ops.total(detail * (1 - area)) < self.elsewhere * ops.total(detail * area)
        sides = torch.cat([ops.total(area.amax(dim, keepdim=True)) for dim in (2, 3)], 1)
        slender = sides.amax(1, keepdim=True) >= self.slenderness * sides.amin(1, keepdim=True)
        outside = 1 - ops.window_maximum(area, 3)[..., :-1, :-1]
        coarse = functional.avg_pool2d(grey, CELL, ceil_mode=True)
        edges = ops.energy(ops.gradient(coarse))[..., :-1, :-1].nan_to_num(0, 0, 0)
        return alone & (slender | (ops.total(edges * outside) > self.scene_left * ops.total(edges)))

    def _trimmed(self, area: Tensor, sharp: Tensor) -> Tensor:
        """Return `area` less the scene around the letters, which is smooth up to its rim."""
        scene, smooth = 1 - area, 1 - ops.window_maximum(sharp.to(area.dtype), 3)
        for _ in range(2 * CELL):  # as deep as the area was grown; a caption's box may be faint
            scene = scene.maximum(ops.window_maximum(scene, 3) * smooth)
        return scene == 0
