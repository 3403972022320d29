"""The stage as a part: around the last pass, tiles, highlights, the flux and the missing pixels."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Share, Weight
from kmtorch.prepare.observed import Observed
from kmtorch.restore.balance import Balance, Weights
from kmtorch.restore.cosine import BLOCK
from kmtorch.restore.lights import Lights
from kmtorch.restore.patchwise import Patchwise
from kmtorch.restore.problem import Blur, Deconvolution, LastPass


def _seen(frames: Tensor) -> Tensor:
    """Where any frame is finite, (B, C, H, W)."""
    finite = frames.detach() * 0 == 0
    return finite[:, 0] if frames.shape[1] == 1 else finite.any(1)


@dataclass(frozen=True)
class Restoration:
    smoothing: Positive = 1.0  # multiplies the last pass's regularisation
    balance: Balance = Balance()
    tile_size: Count = 1024
    overlap: Weight = 3  # kernel sizes on every side of a tile; the halo reaches about this far
    least_overlap: Count = 96  # px
    spiky_kernel: Share = 0.2  # under a kernel with such a peak, a lone bright pixel may be a star
    lights: Lights | None = Lights()
    patchwise: Patchwise = Patchwise()

    def __call__(
        self, observed: Observed, blur: Blur, weights: Weights, last_pass: LastPass
    ) -> Tensor:
        """(B, T, C, H, W) -> (B, C, H, W), on the frames' scale."""
        frames, facts = observed.frames, observed.facts
        if observed.hot is not None:
            smooth = blur.kernel.amax((1, 2, 3))[:, None, None, None, None] < self.spiky_kernel
            observed = observed._replace(hot=observed.hot & smooth)
        reach = max(self.overlap * max(blur.kernel.shape[-2:]), self.least_overlap)
        # Whole cosine blocks, so that every tile sees the untiled block grid.
        margin = BLOCK * math.ceil(reach / BLOCK)
        tiles = (ops.spans(length, self.tile_size, margin, BLOCK) for length in frames.shape[-2:])
        done, solve = [], partial(self._tile, last_pass=last_pass)
        missing_flux = bright = torch.zeros_like(facts.offset[:, 0])
        for (read_y, keep_y, to_y), (read_x, keep_x, to_x) in itertools.product(*tiles):
            if blur.fields:
                given, tile = self.patchwise(observed, blur, weights, solve, (to_y, to_x))
            else:
                both = solve(observed.window(read_y, read_x), blur, weights)
                given, tile = (part[..., keep_y, keep_x] for part in both)
            done.append((to_y, to_x, tile.contiguous()))
            seen = _seen(frames[..., to_y, to_x])
            missing_flux = missing_flux + ops.total((given - tile) * seen)
            bright = bright + ops.total(tile.clamp_min(0) * seen)

        gain = missing_flux / (bright + 1e-6)
        # A clipped highlight held more light than was recorded.
        gain = gain.where(facts.ceiling[:, 0].isinf(), gain.clamp_min(0))
        image = torch.empty_like(frames[:, 0], memory_format=torch.contiguous_format)
        while done:  # tile by tile again, so that no temporary has the whole image's size
            to_y, to_x, tile = done.pop()
            given = frames[..., to_y, to_x]
            tile = last_pass.with_flux(tile, gain) * facts.scale[:, 0] + facts.offset[:, 0]
            image[..., to_y, to_x] = tile.where(_seen(given), given[:, 0])
        return image

    def _tile(
        self, observed: Observed, blur: Blur, weights: Weights, last_pass: LastPass
    ) -> tuple[Tensor, Tensor]:
        """The frames' mean and its restoration, on the 0-1 scale."""
        (values, known), facts, lights = observed.values(), observed.facts, None
        given = ops.frame_mean(values)
        if self.lights and observed.covered is not None and observed.covered.any():
            covered = observed.covered.to(values.dtype)
            values, known, lights = self.lights(values, known, covered, facts.ceiling, blur.kernel)
        image = last_pass(Deconvolution(values, known, self.smoothing, blur, facts, weights))
        if not isinstance(image, Tensor) or image.shape != given.shape:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise ValueError(f"a last pass must return a tensor {tuple(given.shape)}, got {found}")
        return given, image if lights is None else image + lights
