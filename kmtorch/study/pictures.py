"""The pictures that a case's file holds for the report."""

import base64
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.io.previews import GAP, busiest, kernel_shades
from kmtorch.kernels import measured
from kmtorch.kernels.given import on_grid
from kmtorch.result import Result
from kmtorch.study.scoring import Compared, Record, first_kernel

THUMBNAIL, CROP, KERNEL = 192, 128, 62  # px
DIM = 0.25  # an image that spans less than this uses few of its bits, and is brightened
Pixels = np.ndarray[Any, Any]  # bytes, with their channels last


class Panels(NamedTuple):
    """A case's blurred, restored and sharp image."""

    row: Pixels  # reduced, and side by side
    crops: Pixels  # (3, h, w, C), at full size


def panels(own: Compared) -> list[Panels]:
    """Draw a batch on its device. The sharp image sets the place of the crops, for all methods."""
    images = torch.stack([own.blurred, own.restored, own.sharp], 1)
    images = images if images.shape[2] == 3 else images.mean(2, keepdim=True)
    low, sides = images[:, 2:].amin((2, 3, 4), keepdim=True).clamp_max(0), images.shape[-2:]
    span = images[:, :1].amax((2, 3, 4), keepdim=True) - low
    images = (images - low) / (1.2 * span).where((span > 0) & ((span < DIM) | (low < 0)), 1)
    down, across = (max(1, round(side * min(1, THUMBNAIL / max(sides)))) for side in sides)
    small = functional.pad(ops.resize(images, (down, across), "bilinear"), (0, GAP), value=1.0)
    rows, columns = (min(CROP, side) for side in sides)
    corners = zip(images, busiest(images[:, 2], rows, columns), strict=True)
    crops = torch.stack([three[..., y : y + rows, x : x + columns] for three, (y, x) in corners])
    parts = torch.cat(small.unbind(1), -1), crops
    return list(map(Panels, *(_bytes(part.movedim(-3, -1)) for part in parts)))


def _bytes(values: Tensor) -> Pixels:
    return (255 * values.clamp(0, 1)).round().to(torch.uint8).contiguous().cpu().numpy()


def _picture(pixels: Pixels) -> Image.Image:
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)


def _kernel(kernel: Tensor, side: int) -> Image.Image:
    small = Image.fromarray(_bytes(kernel_shades(kernel)))
    return small.resize((side, side), Image.Resampling.NEAREST)


def _jpeg(picture: Image.Image) -> str:
    picture.save(encoded := BytesIO(), "JPEG", quality=88)
    return base64.b64encode(encoded.getvalue()).decode()


def on_one_grid(found: Tensor | None, true: Tensor | None) -> list[Tensor]:
    """Return the kernel that was found and the true one, as far as there are any."""
    if found is None or true is None:
        return [] if found is None else [found]
    true = true[len(true) // 2, true.shape[1] // 2] if true.ndim == 4 else true
    size = min(max(found.shape[-1], measured.trimmed(true).shape[-1]), 2 * found.shape[-1] + 1)
    return [on_grid(kernel, size) for kernel in (found, true)]


def of_case(own: Panels, result: Result, true: Tensor | None) -> Record:
    """Return the pictures of a case's images and kernels, and the trace with its own."""
    row, (side, width, _) = _picture(own.row), own.row.shape
    kernels = [_kernel(kernel, side) for kernel in on_one_grid(first_kernel(result), true)]
    whole = Image.new(row.mode, (width + len(kernels) * (side + GAP) - GAP, side), "white")
    whole.paste(row)
    for place, kernel in enumerate(kernels):
        whole.paste(kernel, (width + place * (side + GAP), 0))
    record: Record = {"picture": _jpeg(whole), "crops": [_jpeg(_picture(c)) for c in own.crops]}
    if trace := result.trace:
        tried = [[c.name, c.score, _jpeg(_kernel(c.kernel, KERNEL))] for c in trace.candidates]
        record["trace"] = {"facts": trace.facts(), "candidates": tried, "ignored": trace.ignored}
    return record
