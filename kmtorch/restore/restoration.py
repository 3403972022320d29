"""What surrounds the last pass: tiles, highlights, the flux and the missing pixels."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Count, Positive, Weight
from kmtorch.observe.observation import Cause, Observation, rows_of
from kmtorch.ops.patchwise import Patchwise, Window
from kmtorch.restore.cosine import BLOCK
from kmtorch.restore.lights import Lights
from kmtorch.restore.problem import LEAST_PAD, Blur, Deconvolution, LastPass
from kmtorch.restore.weights import NoiseWeight, RegularisationWeight, Weights


def _seen(frames: Tensor) -> Tensor:
    """Return the pixels (B, C, H, W) at which any frame is finite."""
    finite = frames.detach() * 0 == 0
    return finite[:, 0] if frames.shape[1] == 1 else finite.any(1)


@dataclass(frozen=True)
class Restoration:
    smoothing: Positive = 1.0  # multiplies the last pass's regularisation
    weight: RegularisationWeight = NoiseWeight()
    edge_error: Weight = 0.0  # px by which a kernel of no confidence may misplace an edge
    tile_size: Count = 1024
    overlap: Weight = 3  # kernel sizes on every side of a tile; the halo reaches about this far
    lights: Lights | None = Lights()
    patches: Count = 8  # under a field: at most this many along the shorter side

    def __call__(
        self, observed: Observation, blur: Blur, weights: Weights, last_pass: LastPass
    ) -> Tensor:
        """Return the sharp images (B, C, H, W), on the scale of the observed frames."""
        if blur.varying is not None:
            wins, uniform = blur.varying, blur._replace(fields=None, varying=None)
            blur = blur._replace(varying=None) if wins.any() else uniform
            if blur.fields and not wins.all():
                own, other = (self(observed, b, weights, last_pass) for b in (blur, uniform))
                return own.where(wins.view(-1, 1, 1, 1), other)
        frames, stats = observed.frames, observed.stats
        reach = self.overlap * max(*blur.kernel.shape[-2:], LEAST_PAD)
        # Whole cosine blocks, so that every tile sees the untiled block grid.
        margin = BLOCK * math.ceil(reach / BLOCK)
        tiles = (ops.spans(length, self.tile_size, margin, BLOCK) for length in frames.shape[-2:])
        done = []
        missing_flux = bright = torch.zeros_like(stats.offset[:, 0])
        for (read_y, keep_y, to_y), (read_x, keep_x, to_x) in itertools.product(*tiles):
            if blur.fields:
                given, tile = self._patches(observed, blur, weights, last_pass, (to_y, to_x))
            else:
                both = self._tile(observed.window(read_y, read_x), blur, weights, last_pass)
                given, tile = (part[..., keep_y, keep_x] for part in both)
            done.append((to_y, to_x, tile.contiguous()))
            seen = _seen(frames[..., to_y, to_x])
            missing_flux = missing_flux + ops.total((given - tile) * seen)
            bright = bright + ops.total(tile.clamp_min(0) * seen)

        gain = missing_flux / (bright + 1e-6)
        # A clipped highlight held more light than was recorded.
        gain = gain.where(stats.ceiling[:, 0].isinf(), gain.clamp_min(0))
        image = torch.empty_like(frames[:, 0], memory_format=torch.contiguous_format)
        while done:  # tile by tile again, so that no temporary has the whole image's size
            to_y, to_x, tile = done.pop()
            given = frames[..., to_y, to_x]
            tile = last_pass.with_flux(tile, gain) * stats.scale[:, 0] + stats.offset[:, 0]
            image[..., to_y, to_x] = tile.where(_seen(given), given[:, 0])
        return image

    def _patches(
        self, observed: Observation, blur: Blur, weights: Weights, last_pass: LastPass, tile: Window
    ) -> Tensor:
        """Return what `_tile` does, for a blur that varies."""

        def solve(windows: list[Window], kernel: Tensor) -> Tensor:
            rows = torch.arange(len(kernel), device=kernel.device) % len(observed.frames)
            patches = observed.windows(windows, 0)._replace(stats=rows_of(observed.stats, rows))
            own = Blur(kernel / ops.total(kernel))
            return torch.stack(self._tile(patches, own, rows_of(weights, rows), last_pass))

        assert blur.fields
        patchwise = Patchwise.for_inverse(blur.fields, max(blur.kernel.shape[-2:]), self.patches)
        return patchwise.apply(solve, observed.frames, tile)

    def _tile(
        self, observed: Observation, blur: Blur, weights: Weights, last_pass: LastPass
    ) -> tuple[Tensor, Tensor]:
        """Return the frames' mean and its restoration, on the 0-1 scale."""
        (values, known), stats, lights = observed.values(), observed.stats, None
        given = ops.frame_mean(values)
        covered = observed.marked(Cause.HIGHLIGHT)
        if self.lights and covered is not None and covered.any():
            values, known, lights = self.lights(values, known, covered, stats.ceiling, blur.kernel)
        image = last_pass(Deconvolution(values, known, self.smoothing, blur, stats, weights))
        if not isinstance(image, Tensor) or image.shape != given.shape:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise ValueError(f"a last pass must return a tensor {tuple(given.shape)}, got {found}")
        return given, image if lights is None else image + lights
