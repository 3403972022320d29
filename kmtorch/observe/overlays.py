"""What was laid over the image after the blur: frames and bars.

Their edges are sharp, and would pass for a sharp scene. Images are (B, 1, H, W), in any units.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Share, Weight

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
