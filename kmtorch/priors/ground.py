"""The even ground that print lies on, as a prior on intensities."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Real, Share
from kmtorch.observe.scene import Scene

BLOCK = 32  # px: wider than a blurred letter, so that each block shows some ground


class Ground(NamedTuple):
    """Each image's ground has a level and a pull, as (B, 1, 1, 1)."""

    level: Tensor
    pull: Tensor  # towards it, as a multiple of that on the gradients; 0 for none


def _quantiles(values: Tensor, *shares: float) -> list[Tensor]:
    ordered = values.sort().values
    return [ordered[..., round(share * (ordered.shape[-1] - 1))] for share in shares]


@dataclass(frozen=True)
class OnGround:
    """Further starts for the loop, whose latent image is pulled towards the image's ground.

    An image has a ground if nearly all of its blocks reach the same lightest or darkest level.
    """

    pull: Positive = 2.0
    handicap: Real = -0.4  # they are compared on a reduced copy, where print shows little
    unevenness: Share = 0.2  # of that level, over the blocks' contrast
    # Of the range: that contrast on a dark ground. Cells and spacecraft cover less of their sky,
    # and their faint parts would be set to it.
    cover: Share = 0.55

    def __call__(self, scene: Scene) -> Ground:
        """Return each image's ground, with no pull for an image that has none."""
        grey = ops.block_mean(scene.frames.detach()[:, 0].mean(1), 2)
        side = max(1, min(BLOCK // 2, min(grey.shape[1:]) // 3))
        blocks = grey.unfold(1, side, side).unfold(2, side, side).flatten(3).flatten(1, 2)
        ends = torch.stack(_quantiles(blocks, 0.03, 0.97))
        contrast = (ends[1] - ends[0]).mean(1)
        low, level, high = _quantiles(ends, 0.15, 0.5, 0.85)
        dark, light = high - low
        covered = contrast > self.cover * (ends[1].amax(1) - ends[0].amin(1))
        found = (dark.minimum(light) < self.unevenness * contrast) & ((light < dark) | covered)
        parts = level[1].where(light < dark, level[0]), found.to(grey.dtype) * self.pull
        return Ground(*(part[:, None, None, None] for part in parts))
