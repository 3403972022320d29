"""A scene's gradients, faded out towards its borders and its untrusted pixels."""

from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.observe.scene import Scene


class TaperedGradients(NamedTuple):
    """Rows are images × frames. Without a hard border, their spectrum keeps the kernel's zeros."""

    field: Tensor  # (2, R, H, W), times the window
    window: Tensor  # (R, H, W)
    variance: Tensor  # (R, 1), of the noise
    bandwidth: Tensor  # (R, 1), see `Spectrum`


def tapered_gradients(scene: Scene, width: int) -> TaperedGradients:
    """Return the scene's gradients, faded out over `width` pixels at the borders."""
    frames = scene.frames.shape[1]
    field = ops.gradient(ops.channel_mean(scene.frames.detach()).flatten(0, 2))[..., :-1, :-1]
    # Squared, so that little is left of a trusted pixel's neighbour across the edge.
    trust = (1 - ops.window_mean(1 - scene.trust[:, 0, :-1, :-1], width // 3 | 1)).square() + 1e-3
    window = trust * ops.taper(field, width)
    window = window.repeat_interleave(frames, 0)
    variance, bandwidth = (
        part.detach().flatten(1).repeat_interleave(frames, 0)
        for part in (scene.variance.clamp_min(1e-9), scene.spectrum.bandwidth)
    )
    return TaperedGradients((field - ops.average(field)) * window, window, variance, bandwidth)
