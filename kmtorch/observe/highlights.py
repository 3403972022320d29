"""Find small clipped highlights, such as lamps and bright stars, which no linear model fits."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Odd, Share, Weight, Whole
from kmtorch.observe.repair import fill


@dataclass(frozen=True)
class Highlights:
    rim: Whole = 2  # px around clipped ones, which still hold the highlight's steep flank
    window: Odd = 75  # px
    largest_share: Share = 0.1  # a window that is clipped more than this is a white surface
    least_contrast: Weight = 0.3  # of the range, over its surroundings

    def __call__(self, values: Tensor, ceiling: Tensor) -> Tensor:
        """Return a mask of the highlights and their rims, for `values` on the 0-1 scale."""
        if not (above := values > ceiling).any():
            return above
        clipped, side = above.to(values.dtype), 2 * self.rim + 1
        crowded = ops.window_mean(clipped, self.window) > self.largest_share
        clipped = clipped * (1 - ops.window_maximum(crowded.to(values.dtype), self.window))
        around = fill(values, 1 - ops.window_maximum(clipped, side))
        return ops.window_maximum(clipped * (values - around > self.least_contrast), side) > 0
