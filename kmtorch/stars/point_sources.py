"""The last pass for star fields."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Steps, Weight
from kmtorch.ops.convolution import Convolution
from kmtorch.ops.grouping import in_groups
from kmtorch.restore.problem import Deconvolution, LastPass, canvas
from kmtorch.stars import background
from kmtorch.stars.background import NORMAL_MAD
from kmtorch.stars.sources import sides_for

MOMENTUM = 0.6  # of the last step is taken again, which does the work of 2.5 times the steps
FAINT = 1e-5
DIFFUSE_PACE = 2  # times the step of D, which its wide kernel would make slow


@dataclass(frozen=True)
class PointSources(LastPass):
    """B = K*S + W*D + G + noise, for point sources S ≥ 0, diffuse light D ≥ 0 and a smooth ground G.

    W is twice as wide as K. These two channels are Hook and Lucy's (1994). Both take the steps of
    Richardson (1972) and Lucy (1974), with an offset c for the sky's noise. For M = K*S + W*D:

        S ← S · Kᵀ[(B - G + c) / (M + c)]        D ← D · Wᵀ[(B - G + c) / (M + c)]
        I = S + W*D + G + (B - G - M) · min(1, (S + c) / (K*S + c))

    So only what stands out as a point is sharpened. The last term keeps the sky's noise as it was.
    It fades where a star's light was taken away, since there it is that star's photon noise and the
    kernel's error. No pixel comes out darker than both its input and the local median, so there
    are no rings.
    """

    steps: Steps = 24
    significance: Positive = 5.0  # of a point, and of c, over the noise and the structure nearby
    # In units of that structure, by which G lies under the median. D can then follow a nebula's
    # troughs too, whose slope would otherwise move the stars on it.
    depth: Weight = 3.0

    def __call__(self, problem: Deconvolution) -> Tensor:
        frames, shape = problem.frames, canvas(problem)
        blur = problem.blur.on(shape)
        inside = (..., slice(frames.shape[-2]), slice(frames.shape[-1]))
        wide = Convolution(blur.power[:, None].square(), shape)
        clipped = frames > problem.stats.ceiling
        cells = [side * 3 // 5 for side in sides_for(problem.kernel.detach())]
        median, factor = _median(frames, cells), self.significance * problem.smoothing
        excess, noise = frames - median, background.pixel_noise(frames.detach())
        structure = (NORMAL_MAD * _median(excess.abs(), cells)).maximum(noise).mean(1)
        offset, lift = factor * structure, self.depth * structure[:, None]

        def back(values: Tensor, through: Convolution = blur) -> Tensor:
            return through.adjoint(ops.pad(values * problem.known, shape))

        # What starts near zero stays there.
        points, excess = 2 * (back(excess) - back(excess, wide)), excess + lift
        diffuse, faint = back(excess, wide), ops.extend(offset, shape) * FAINT
        least = factor * NORMAL_MAD * _median(points.abs(), [2 * cell for cell in cells])
        gate = (points / (least + faint)).clamp(0, 2) ** 6
        light = torch.stack([points * gate / (1 + gate) + faint, diffuse.clamp_min(0) + faint])
        offset, pace = offset[:, None], torch.ones_like(light)
        for _ in range(self.steps):
            model = (blur.forward(light[0]) + wide.forward(light[1]))[inside].clamp_min(0)
            error = ((excess - model) / (model + offset)).clamp_min(-1)
            error = error.clamp_min(0).where(clipped, error)  # there the data is a lower bound
            ratios = 1 + torch.stack([back(error), DIFFUSE_PACE * back(error, wide)])
            pace = ratios.clamp_min(FAINT) * pace.clamp(0.5, 2) ** MOMENTUM
            light = light * pace

        sources, model = light[0][inside][:, None], blur.forward(light[0])[inside].clamp_min(0)
        ground = median - lift + wide.forward(light[1])[inside]
        share = ((sources + offset) / (model + offset)).clamp_max(1) * ~clipped
        rest = (ground + share * (frames - ground - model)).maximum(
            frames.minimum(median) - sources
        )
        # The light that the rest has lost or gained goes to the sources that it came from.
        moved = ((frames - model - rest) / (model + offset / 100)).clamp_min(-1) * ~clipped
        return (light[0] * (1 + back(moved)).clamp_min(0))[inside] + rest.mean(1)

    def with_flux(self, image: Tensor, gain: Tensor) -> Tensor:
        """Return the image as it is, since each star has kept its own flux."""
        return image


def _median(frames: Tensor, cells: list[int]) -> Tensor:
    return in_groups(cells, lambda cell, own: background.background(own, cell), frames)
