"""Pictures for the eye: kernels, and before / after strips."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops

GAP = 4


def kernel_picture(kernel: Tensor, side: int = 248) -> Tensor:
    """(1, side, side); the square root shows the faint wings."""
    shown = (kernel / kernel.max()).clamp_min(0).sqrt().float().cpu()
    return functional.interpolate(shown[None, None], (side, side), mode="nearest-exact")[0]


def strip(images: Sequence[Tensor], kernel: Tensor | None = None, most: int = 2048) -> Tensor:
    """Images (C, H, W) side by side on one scale, at most `most` pixels long each; then a kernel."""
    panels = [(im if len(im) == 3 else im.mean(0, keepdim=True)).float().cpu() for im in images]
    zoom = min(1.0, most / max(panels[0].shape[-2:]))
    rows, columns = (max(1, round(side * zoom)) for side in panels[0].shape[-2:])
    panels = [ops.resize(panel, (rows, columns), "bilinear") for panel in panels]
    low = panels[0].nan_to_num(*[torch.inf] * 3).min()
    high = panels[0].nan_to_num(*[-torch.inf] * 3).max()
    if low < -0.1 or not 0.25 <= high <= 1.1:  # flux units, or few of the bits in use
        panels = [(panel - low) / (1.2 * (high - low)) for panel in panels]
    panels = [panel.nan_to_num(0, 1, 0) for panel in panels]
    if kernel is not None:
        panels.append(kernel_picture(kernel, rows))
    framed = [functional.pad(p.expand(3, -1, -1), (0, GAP), value=1.0) for p in panels]
    return torch.cat(framed, 2)[..., :-GAP].clamp(0, 1)
