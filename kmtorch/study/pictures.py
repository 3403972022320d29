"""The pictures that a case's file holds for the report."""

import base64
from io import BytesIO

import numpy as np
from PIL import Image
from torch import Tensor

from kmtorch.io import arrays
from kmtorch.io.previews import busiest, kernel_picture, strip
from kmtorch.kernels import measured
from kmtorch.kernels.given import on_grid
from kmtorch.result import Result
from kmtorch.study.scoring import Record, first_kernel

THUMBNAIL, CROP, KERNEL = 192, 128, 62  # px


def _jpeg(image: Tensor) -> str:
    picture = image.expand(3, -1, -1).movedim(0, -1)
    pixels = Image.fromarray(arrays.from_floats(picture, np.dtype("uint8")))
    pixels.save(encoded := BytesIO(), "JPEG", quality=88)
    return base64.b64encode(encoded.getvalue()).decode()


def on_one_grid(found: Tensor | None, true: Tensor | None) -> list[Tensor]:
    """Return the kernel that was found and the true one, as far as there are any."""
    if found is None or true is None:
        return [] if found is None else [found]
    true = true[len(true) // 2, true.shape[1] // 2] if true.ndim == 4 else true
    size = min(max(found.shape[-1], measured.trimmed(true).shape[-1]), 2 * found.shape[-1] + 1)
    return [on_grid(kernel, size) for kernel in (found, true)]


def _crops(images: list[Tensor]) -> list[str]:
    """Return crops at full size. The sharp image comes last, and sets the place for all methods."""
    rows, columns = (min(CROP, side) for side in images[-1].shape[-2:])
    top, left = busiest(images[-1], rows, columns)
    cut = [image[:3, top : top + rows, left : left + columns] for image in images]
    return [_jpeg((part if len(part) == 3 else part[:1]).clamp(0, 1)) for part in cut]


def of_case(images: list[Tensor], result: Result, true: Tensor | None) -> Record:
    """Return the pictures of the blurred, restored and sharp `images`, and the trace with its own."""
    kernels = on_one_grid(first_kernel(result), true)
    record: Record = {"picture": _jpeg(strip(images, kernels, THUMBNAIL)), "crops": _crops(images)}
    if trace := result.trace:
        tried = [
            [name, score, _jpeg(kernel_picture(k, KERNEL))] for name, k, score in trace.candidates
        ]
        record["trace"] = {"facts": trace.facts(), "candidates": tried, "ignored": trace.ignored}
    return record
