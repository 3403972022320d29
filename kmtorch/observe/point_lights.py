"""At night, each small light draws the kernel itself. Images are (B, 1, H, W), from 0 to 1."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Odd, Share
from kmtorch.kernels.shapes import centred, likeness

LONGEST = 45  # px: in a wider window, a word of a caption would pass for a lone light
COMPARED = 12  # of the brightest; the cost is their number squared
BRIGHTER = 0.01  # in likeness: each light's lead over the next fainter one


@dataclass(frozen=True)
class PointLights:
    """Thin, bright figures that fit a kernel's grid, and have nothing like them close by."""

    thickness: Odd = 7  # px at most
    contrast: Share = 0.15  # of the range, over the surroundings
    isolation: Share = 0.9  # of the light on a grid half as large again lies within it

    def trails(self, grey: Tensor, size: int) -> Tensor:
        """Return a mask of all thin lights and their rims, in an image that has a lone one."""
        thin, light = self._found(grey, min(size, LONGEST))
        return ops.window_maximum(thin.sign(), 2 * self.thickness + 1) * ops.total(light) > 0

    def typical(self, grey: Tensor, size: int) -> Tensor:
        """Return the light that is most like the others as a kernel (B, size, size), or zeros."""
        thin, light = self._found(grey, size)
        light, places = light.flatten(1).topk(min(COMPARED, light[0].numel()))
        padded = functional.pad(thin[:, 0], [size // 2] * 4)
        axis, each = (torch.arange(n, device=thin.device) for n in (size, len(thin)))
        down, across = (
            p[..., None] + axis for p in (places // thin.shape[-1], places % thin.shape[-1])
        )
        patches = centred(padded[each[:, None, None, None], down[..., None], across[..., None, :]])
        real = light > 0
        alike = (likeness(patches[:, None], patches[:, :, None]) * real[:, None]).sum(2) * real
        # Two lights are always equally like each other, and rounding must not choose.
        count, best = (alike - BRIGHTER * torch.arange(real.shape[1], device=real.device)).max(1)
        return patches[each, best] * (count > 0)[:, None, None]

    def _found(self, grey: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """Return the top-hat transform where it is bright, and each figure's light at its middle."""
        opened = ops.window_maximum(-ops.window_maximum(-grey, self.thickness), self.thickness)
        thin = (grey - opened) * (grey - opened > self.contrast)
        inner, outer = (ops.window_mean(thin, s) * s**2 for s in (size, 3 * size // 2 | 1))
        blob = ops.window_mean(ops.window_mean(thin, size // 2 | 1), size // 2 | 1)
        middle = blob >= ops.window_maximum(blob, size)
        return thin, inner * (middle & (inner > self.isolation * outer) & (inner > self.contrast))
