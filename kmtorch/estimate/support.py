"""The size of the kernel's grid: given, or measured on a reduced copy."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Odd, Positive, Share, Steps, Weight
from kmtorch.estimate.coarse_to_fine import Scorer
from kmtorch.observe.scene import Scene
from kmtorch.select.cepstrum import Cepstrum, steepest

LEAST_GRID = 9
USABLE = 0.8  # of a grid's side: a trail that fills more is seldom found on it


@dataclass(frozen=True)
class Support:
    """Every image gets a grid of one size."""

    size: Odd = 31  # the paper's h
    room: Share | None = 0.21  # of the image's side: the largest grid that a kernel is fitted on

    def within(self, sides: Sequence[int], size: int) -> int:
        """Return the grid's side, at most `size`. A larger one would fit a small image's scene."""
        return min(size, max(LEAST_GRID, int(self.room * min(sides)) | 1)) if self.room else size

    def allowed(self, sides: Sequence[int]) -> list[int]:
        """Return the sizes that an image of these `sides` has room for, from the smallest."""
        return [self.size]

    @property
    def smallest(self) -> int:
        return self.size

    @property
    def largest(self) -> int:
        return self.size


@dataclass(frozen=True)
class MeasuredSupport(Support):
    """The smallest grid that holds the light of a probe: a kernel of a reduced copy.

    The probe is made only for an image that hints at a blur longer than `size`.
    """

    larger: tuple[Odd, ...] = (45, 63, 95, 127, 159)  # few, so that images can share a batch
    shrinks: bool = False  # an image that is smaller than `size` gets a smaller grid
    radius: Weight = 7.0  # px: a hint, if the noise model reads the blur as wider
    radius_on_sky: Weight = 9.0  # there, the halo takes up the wings
    echo: Weight = 7.0  # and so is a steeper cepstrum beyond the grid; chance gives about 5
    probe: Odd = 41  # its grid
    starts: Steps = 3  # a trail that the probe misses is lost, so it gets more of them
    proximal: Weight = 0.02  # of its kernel step: a long trail has far to go
    sight: Share = 0.27  # of the image's side; a probe that sees further only invents streaks
    light: Share = 0.96
    light_on_sky: Share = 0.8
    lead: Weight = 0.15  # in the score, of the whole probe over the part of it that `size` holds
    margin: Positive = 1.2  # for a kernel that `size` does not hold

    @property
    def smallest(self) -> int:
        return LEAST_GRID if self.shrinks else self.size

    @property
    def largest(self) -> int:
        return max(self.size, *self.larger)

    def allowed(self, sides: Sequence[int]) -> list[int]:
        sizes = [min(self.size, (min(sides) - 1) | 1)]
        for size in sorted(self.larger):
            if sizes[-1] < USABLE * self.within(sides, size) and 2 * size <= min(sides):
                sizes.append(size)
        return sizes

    def least_sizes(self, scene: Scene) -> dict[int, int]:
        """Return the rows that hint at a blur which `size` does not hold, each with its least grid.

        Where the echoes are clear, the probe finds at least a part of the trail, and often no more.
        """
        allowed, echoes = self.allowed(scene.frames.shape[-2:]), steepest(scene, self.size)
        widest = self.radius + (self.radius_on_sky - self.radius) * scene.sky * ~scene.night
        hints = (scene.spectrum.radius > widest).flatten() | (echoes > self.echo)
        kinds = (hints.long() + (echoes > Cepstrum.prominence)).tolist()
        return {row: allowed[:3][-1] if n > 1 else allowed[0] for row, n in enumerate(kinds) if n}

    def probe_zoom(self, sides: Sequence[int]) -> float:
        reach = max(self.sight * min(sides), self.allowed(sides)[1])
        return self.probe / min(reach, self.largest)

    def overflows(self, small: Scene, kernel: Tensor, zoom: float, score: Scorer) -> list[bool]:
        """Return whether each probe (B·T, h, h) of a `small` scene gains by its light beyond `size`."""
        side, kernel = int(USABLE * self.size * zoom) | 1, kernel[:: small.frames.shape[1]]
        held = ops.window_mean(kernel, side)
        place = (held >= held.amax((1, 2), keepdim=True)).to(kernel.dtype)
        cut = kernel * ops.window_maximum(place, side)
        both = torch.stack([kernel, cut / ops.total(cut)], 1)
        whole, part = score(small._replace(frames=small.frames[:, :1]), both).T
        return (whole - part > self.lead).tolist()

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
        sides = ((2 * (held < wanted).sum(1) + 1) / zoom).tolist()
        least, *larger = self.allowed(scene.frames.shape[-2:])
        return [
            least
            if side <= least
            else next((s for s in larger if s >= self.margin * side), larger[-1])
            for side in sides
        ]
