"""Whether a blur is longer than the kernel's grid.

The cepstrum is the transform of the logarithm of the power spectrum. There the blur's part and the
scene's are added, and a trail shows as thin curves that reach as far as it is long. The scene's
straight edges show as rays from the origin, which a derivative along the radius takes out.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.observe.scene import Scene
from kmtorch.ops import fourier
from kmtorch.ops.graphs import replayable
from kmtorch.select.evidence import Evidence
from kmtorch.select.gradients import TaperedGradients, tapered_gradients
from kmtorch.select.periodogram import periodogram

GRID = 10  # px: the image is reduced until the kernel's grid has this side
REACH = 3 * GRID  # about the longest lag that is read


def _levelled(gradients: TaperedGradients) -> TaperedGradients:
    """Return the gradients at an even contrast, so that no single object's shape stands out."""
    field, window = gradients.field, gradients.window
    energy = ops.window_mean(field.square().sum(0), GRID | 1)
    gain = window * (energy + ops.average(energy) / 10 + 1e-20).rsqrt()
    return gradients._replace(field=field * gain)


@replayable
def steepest(scene: Scene, size: int) -> Tensor:
    """Return the cepstrum's steepest slope (B,) beyond a grid of `size`, over its median there.

    A burst is read by its first frame. An image that is too small to tell gets 0.
    """
    zoom = min(1, GRID / size)
    if zoom * min(scene.frames.shape[-2:]) < 2 * REACH:
        return torch.zeros_like(scene.sky.flatten())
    small = scene._replace(frames=scene.frames[:, :1]).zoomed(zoom)
    data = periodogram(_levelled(tapered_gradients(small, GRID // 2)), REACH)
    cepstrum = fourier.inverse(data.power.log(), data.shape) / data.lag_window.clamp_min(1e-6)
    side = data.shape[0]
    x = torch.fft.fftfreq(side, 1 / side, device=cepstrum.device, dtype=cepstrum.dtype)
    y = x[:, None]
    across, down = (cepstrum.roll(-1, dim) - cepstrum.roll(1, dim) for dim in (2, 1))
    radius = x.hypot(y).clamp_min(1)
    slope = ((x * across + y * down) / radius).abs()
    # A trail that just fills the grid is not found on it either. Further out, the lag window ends.
    beyond = (x.abs().maximum(y.abs()) > size * zoom - 1) & (radius < side / 3)
    usual = ops.median(slope.where(beyond, torch.nan).flatten(1), 1)
    return (slope * beyond).amax((1, 2)) / usual


@dataclass(frozen=True)
class Cepstrum:
    """A row of windows leaves such echoes too. But there the kernel is right, and beats its mirror."""

    prominence: Positive = 10.0  # the least of `steepest`; chance gives about 5
    handedness: Positive = 0.1  # the most; see `Evidence`

    @torch.no_grad()
    def __call__(self, scene: Scene, evidence: Evidence, size: int) -> Tensor:
        """Return which images' blur (B,) is too long for a grid of `size`."""
        echoes = steepest(scene, size) > self.prominence
        return echoes & (evidence.handedness[:, 0] < self.handedness)
