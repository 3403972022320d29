"""Small clipped highlights, taken out as a layer of their own before the last pass.

A lamp or a bright star is far brighter than what was recorded of it, so any linear step rings
around it. Its light is estimated by Richardson-Lucy instead, which cannot go negative.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Steps
from kmtorch.observe.repair import fill
from kmtorch.ops.convolution import Convolution


class Layers(NamedTuple):
    values: Tensor  # (B, T, C, H, W), without the highlights
    known: Tensor
    lights: Tensor  # (B, C, H, W), sharp


@dataclass(frozen=True)
class Lights:
    steps: Steps = 24

    def __call__(
        self, values: Tensor, known: Tensor, covered: Tensor, ceiling: Tensor, kernel: Tensor
    ) -> Layers:
        """Split off the highlights, which `covered` marks with their rims. `kernel` is (B, T, h, w)."""
        lit = covered.flatten(1).any(1).nonzero()[:, 0]
        own = self._split(
            values[lit], known[lit], covered[lit].to(values), ceiling[lit], kernel[lit]
        )
        unlit = values, known, torch.zeros_like(values[:, 0])
        return Layers(
            *(whole.index_copy(0, lit, part) for whole, part in zip(unlit, own, strict=True))
        )

    def _split(
        self, values: Tensor, known: Tensor, covered: Tensor, ceiling: Tensor, kernel: Tensor
    ) -> Layers:
        rows, columns = values.shape[-2:]
        shape = ops.canvas(values, *kernel.shape[-2:])
        blur = Convolution.of(kernel, shape)

        def through(planes: Tensor, adjoint: bool = False) -> Tensor:
            padded = ops.pad(planes, shape)
            moved = blur.adjoint(padded)[:, None] if adjoint else blur.forward(padded[:, 0])
            return moved[..., :rows, :columns].clamp_min(0)

        clipped = (values > ceiling).to(values.dtype)
        inside = through(torch.ones_like(values), True)
        excess = (values - fill(values, 1 - covered)).clamp_min(0)
        # A light can only lie where its whole trail falls on covered pixels.
        lights = through(covered, True).square().square().square() * through(excess, True)
        for step in range(1, self.steps + 1):
            glow = through(lights)
            if step % 8 == 0:
                excess = (values - fill(values - glow, 1 - covered)).clamp_min(0)
            ratio = (excess + 1e-3) / (glow + 1e-3)
            ratio = ratio.maximum(clipped).where(
                covered > 0, ((values.clamp_min(0) + 1e-3) / (glow + 1e-3)).clamp_max(1)
            )
            lights = lights * (1 + through(ratio, True) - inside).clamp_min(0)
        return Layers(
            fill(values - through(lights), 1 - covered), known * (1 - covered), lights[:, 0]
        )
