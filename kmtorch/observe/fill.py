"""Areas without data, which hold one value: a collar, a hole, or a data bar with its lettering."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Odd, Share, Weight

LINES = 48  # along each axis are read, of those that cross the area's rim
LEAST_RIM = 12  # px


@dataclass(frozen=True)
class Fill:
    """An area that has no noise, in an image that has some, and that ends in a step.

    Its value is 0, or the plane's lowest or highest. Clipping leaves such areas too, but the
    blurred scene runs into those at its own slope.
    """

    step: Weight = 8.0  # times the differences beyond the rim
    noisy: Share = 0.25  # of those differences at least are not zero
    stroke: Odd = 9  # px; anything thinner within the area is its lettering

    def __call__(self, images: Tensor) -> Tensor | None:
        """Return the mask for `images` (B, C, H, W), or None if they have no such area."""
        planes = images.detach().flatten(0, 1)
        low, high = (s * (s * planes).nan_to_num(*[torch.inf] * 3).amin((1, 2)) for s in (1, -1))
        values = torch.stack([low, high, torch.zeros_like(low)], 1)
        sums = self._rim(planes, values) + self._rim(planes.mT, values)
        rim, area, pairs, varying, abrupt, first, second, third = sums.unbind(2)
        # A resampled area spills into one more pixel. Beside a lamp, the glow would pass for that.
        spills = (first > self.step * third / 2) & (second > 2 * third) & (values < high[:, None])
        steep = (first > self.step * second) | spills
        steep = steep & (2 * abrupt > rim)  # all along the rim, and not just beside one object
        found = steep & (rim >= LEAST_RIM) & (2 * pairs > area) & (varying > self.noisy * rim)
        if not found.any():
            return None
        mask = torch.zeros_like(planes, dtype=torch.bool)
        for value, chosen, spill in zip(values.T, found.T, spills.T, strict=True):
            level = ((planes == value[:, None, None]) & chosen[:, None, None]).to(planes.dtype)
            level = -ops.window_maximum(-ops.window_maximum(level, self.stroke), self.stroke)
            mask |= ops.window_maximum(level, 3).where(spill[:, None, None], level) > 0
        return mask.view_as(images)

    def _rim(self, planes: Tensor, values: Tensor) -> Tensor:
        """Return the sums (P, n, 8) that tell of the area of each of the `values`, along the rows."""
        level = planes[:, None] == values[..., None, None]
        spread = (torch.arange(planes.shape[1], device=planes.device) * 0.618) % 1
        order = (level.any(3) & ~level.all(3)) + spread
        rows = order.topk(min(LINES, planes.shape[1])).indices[..., None]
        lines = planes[:, None].take_along_dim(rows, 2)
        lines = torch.cat([lines, lines.flip(3)], 2)
        exact = (lines == values[..., None, None]).to(planes.dtype)
        closed = -ops.window_maximum(-ops.window_maximum(exact, self.stroke, 1), self.stroke, 1)
        steps = lines.diff(dim=3).abs().unfold(3, 3, 1)
        rim = closed[..., :-3] * (1 - closed[..., 1:-2]) * steps.isfinite().all(4)
        steps = steps.nan_to_num(0, 0, 0) * rim[..., None]
        varying, abrupt = steps[..., 2] > 0, steps[..., 0] > self.step / 2 * steps[..., 2]
        counted = rim, exact, exact[..., 1:] * exact[..., :-1], varying, abrupt
        return torch.cat([torch.stack([x.sum((2, 3)) for x in counted], 2), steps.sum((2, 3))], 2)
