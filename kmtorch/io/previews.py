"""Pictures for the eye: kernels, and images side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.io.values import TAIL, span

GAP = 4
LARGE = 1024  # px; a larger image is reduced, and gets a crop at full size below
PANEL = 768  # px, of that reduced image


def kernel_shades(kernel: Tensor) -> Tensor:
    """Return a kernel's greys from 0 to 1. The square root shows the faint wings."""
    return (kernel / kernel.max()).clamp_min(0).sqrt().float().cpu()


def kernel_picture(kernel: Tensor, side: int = 248) -> Tensor:
    """Return a kernel's greys, enlarged to (1, side, side)."""
    greys = kernel_shades(kernel)[None, None]
    return functional.interpolate(greys, (side, side), mode="nearest-exact")[0]


def shown(images: Sequence[Tensor]) -> list[Tensor]:
    """Return the images as grey or RGB from 0 to 1, all on the first one's scale."""
    panels = [(im if len(im) == 3 else im.mean(0, keepdim=True)).cpu() for im in images]
    low, high = span(panels[0])
    if low < -0.1 or not 0.25 <= high <= 1.1:  # flux units, or few of the bits in use
        low, high = span(panels[0], TAIL)
        panels = [(panel - low) / (1.2 * (high - low) or 1) for panel in panels]
    return [panel.float().nan_to_num(0, 1, 0).clamp(0, 1) for panel in panels]


def _reduced(panels: Sequence[Tensor], most: int) -> list[Tensor]:
    zoom = min(1.0, most / max(panels[0].shape[-2:]))
    rows, columns = (max(1, round(side * zoom)) for side in panels[0].shape[-2:])
    options: dict[str, Any] = {"size": (rows, columns), "mode": "bilinear", "antialias": True}
    return [functional.interpolate(panel[None], **options)[0] for panel in panels]


def _row(panels: Sequence[Tensor]) -> Tensor:
    framed = [functional.pad(p.expand(3, -1, -1), (0, GAP), value=1.0) for p in panels]
    return torch.cat(framed, 2)[..., :-GAP].clamp(0, 1)


def _labelled(panel: Tensor, text: str, height: int) -> Tensor:
    band = Image.new("L", (panel.shape[-1], height), 255)
    font = ImageFont.load_default(0.65 * height)
    ImageDraw.Draw(band).text((2, height // 10), text, 0, font)
    top = torch.from_numpy(np.array(band)) / 255
    return torch.cat([top.expand(len(panel), -1, -1), panel], 1)


def busiest(images: Tensor, rows: int, columns: int) -> list[tuple[int, int]]:
    """Return the corner of the window with the most edges, in each of the `images` (B, C, H, W)."""
    cell, (height, width) = 8, images.shape[-2:]
    edges = ops.energy(ops.gradient(ops.block_mean(images, cell)))[..., :-1, :-1]
    window = [
        min(n // cell, side) for n, side in zip((rows, columns), edges.shape[-2:], strict=True)
    ]
    if 0 in window:
        return [(0, 0)] * len(images)
    score = functional.avg_pool2d(edges, window, 4)
    best = (divmod(place, score.shape[-1]) for place in score.flatten(1).argmax(1).tolist())
    return [(min(4 * cell * y, height - rows), min(4 * cell * x, width - columns)) for y, x in best]


def comparison(images: Mapping[str, Tensor], kernels: Mapping[str, Tensor]) -> Tensor:
    """Return images (C, H, W) and kernels side by side, each under its name."""
    whole = shown(list(images.values()))
    small = _reduced(whole, PANEL) if max(whole[0].shape[-2:]) > LARGE else whole
    rows, columns = small[0].shape[-2:]
    zoom, height = columns / whole[0].shape[-1], min(28, max(14, columns // 12))
    labels = [f"{name}, {zoom:.0%}" if small[0] is not whole[0] else name for name in images]
    labels += [f"{name}, {k.shape[-1]} px" for name, k in kernels.items()]
    panels = small + [kernel_picture(kernel, rows) for kernel in kernels.values()]
    first = _row([_labelled(p, text, height) for p, text in zip(panels, labels, strict=True)])
    if small[0] is whole[0]:
        return first
    ((top, left),) = busiest(whole[0][None], rows, columns)
    crops = [
        _labelled(
            p[:, top : top + rows, left : left + columns], f"{name}, 100% at {top}, {left}", height
        )
        for name, p in zip(images, whole, strict=True)
    ]
    second = _row(crops)
    return torch.cat(
        [first, functional.pad(second, (0, first.shape[2] - second.shape[2]), value=1.0)], 1
    )
