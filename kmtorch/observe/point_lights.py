"""At night, each small light draws a sharp trail. Images are (B, 1, H, W), from 0 to 1."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Odd, Share

LONGEST = 45  # px: in a wider window, a word of a caption would pass for a lone light


@dataclass(frozen=True)
class PointLights:
    """Thin, bright figures that fit a kernel's grid, and have nothing like them close by."""

    thickness: Odd = 7  # px at most
    contrast: Share = 0.15  # of the range, over the surroundings
    isolation: Share = 0.9  # of the light on a grid half as large again lies within it

    def trails(self, grey: Tensor, size: int) -> Tensor:
        """Return a mask of all thin lights and their rims, in an image that has a lone one."""
        size = min(size, LONGEST)
        opened = ops.window_maximum(-ops.window_maximum(-grey, self.thickness), self.thickness)
        thin = (grey - opened) * (grey - opened > self.contrast)
        inner, outer = (ops.window_mean(thin, s) * s**2 for s in (size, 3 * size // 2 | 1))
        blob = ops.window_mean(ops.window_mean(thin, size // 2 | 1), size // 2 | 1)
        middle = blob >= ops.window_maximum(blob, size)
        lone = middle & (inner > self.isolation * outer) & (inner > self.contrast)
        return ops.window_maximum(thin.sign(), 2 * self.thickness + 1) * ops.total(lone) > 0
