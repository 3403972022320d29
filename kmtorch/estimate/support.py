"""The size of the kernel's grid: given, or measured on a reduced copy."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Odd, Positive, Share, Steps
from kmtorch.observe.scene import Scene

LEAST_GRID = 9


@dataclass(frozen=True)
class Support:
    """One size for every image."""

    size: Odd = 31  # the paper's h
    room: Share | None = 0.21  # of the image's side: the largest grid that a kernel is fitted on

    def within(self, sides: Sequence[int], size: int) -> int:
        """Return the grid's side, at most `size`. A larger one would fit a small image's scene."""
        return min(size, max(LEAST_GRID, int(self.room * min(sides)) | 1)) if self.room else size

    @property
    def smallest(self) -> int:
        return self.size

    @property
    def largest(self) -> int:
        return self.size


@dataclass(frozen=True)
class MeasuredSupport(Support):
    """The smallest of `choices` that holds the light of a probe: a kernel of a reduced copy."""

    size: Odd = 41  # of the probe's grid
    starts: Steps = 3  # a trail that the probe misses is lost, so it gets more of them
    choices: tuple[Odd, ...] = (31, 45, 63, 95, 127, 159)  # few, so that images can share a batch
    sight: Share = 0.27  # of the image's side; a probe that sees further only invents streaks
    light: Share = 0.96
    light_on_sky: Share = 0.8  # there, the halo takes up the wings
    margin: Positive = 1.2

    @property
    def smallest(self) -> int:
        return LEAST_GRID

    @property
    def largest(self) -> int:
        return max(self.choices)

    def allowed(self, scene: Scene) -> list[int]:
        """Return the choices that are at most half the image."""
        side = min(scene.frames.shape[-2:])
        small = min(min(self.choices), max(LEAST_GRID, side // 2 | 1))
        return sorted(choice for choice in self.choices if 2 * choice <= side) or [small]

    def probe_zoom(self, scene: Scene) -> float:
        side = min(scene.frames.shape[-2:])
        return self.size / min(max(self.sight * side, self.allowed(scene)[1]), self.largest)

    def sizes(self, scene: Scene, kernel: Tensor, zoom: float) -> list[int]:
        """Return the size that holds each image's kernels (B·T, h, h), which are at `zoom`."""
        kernel, size = kernel.unflatten(0, (len(scene.frames), -1)).mean(1), kernel.shape[-1]
        radii = torch.arange(size // 2 + 1, device=kernel.device)
        distance = (torch.arange(size, device=kernel.device) - size // 2).abs()
        inside = distance.maximum(distance[:, None]) <= radii[:, None, None]
        held = (kernel[:, None] * inside).sum((2, 3))
        # A night scene has a sky too, but its lights are no halo.
        sky = (scene.sky * ~scene.night).flatten(1)
        wanted = self.light + (self.light_on_sky - self.light) * sky
        sides, allowed = (
            (2 * (held < wanted).sum(1) + 1) * (self.margin / zoom),
            self.allowed(scene),
        )
        return [next((s for s in allowed if s >= side), allowed[-1]) for side in sides.tolist()]
