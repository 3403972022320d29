"""The operator on images as users give them, with their borders. All of it is differentiable."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import limits
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops.convolution import Convolution
from kmtorch.ops.patchwise import Patchwise, Window
from kmtorch.ops.runtime import widened

BOUNDARIES = ("reflect", "replicate", "zeros", "circular", "valid")
HALO_REACH = 5  # kernel sizes that hold 99 % of a mixture's halo
# A field of mixtures is rendered at this many nodes along the longer side, and blended between.
NODES, LEAST_SPACING = 32, 8  # px


def pixels_of(kernel: Any, images: Tensor) -> Any:
    if isinstance(kernel, Mixture):
        size = int(kernel.kernel_size.max())
        room = min(min(images.shape[-2:]) - 1, limits.KERNEL_SIZE) | 1
        return kernel.render(max(size, min(HALO_REACH * size, room)) if kernel.halo.any() else size)
    if isinstance(kernel, np.ndarray) and kernel.dtype.kind in "biuf":
        return torch.from_numpy(kernel.astype(np.float64))
    return kernel


def kernels_for(images: Tensor, kernel: Tensor) -> Tensor:
    """Return `kernel` as (1 or B, 1, h, w), with the device and dtype of `images` (B, C, H, W)."""
    if not isinstance(kernel, Tensor) or kernel.is_complex():
        raise TypeError(f"kernel must be a real tensor, got {type(kernel).__name__}")
    shaped = kernel[:, 0] if kernel.ndim == 4 and kernel.shape[1] == 1 else kernel
    shaped = shaped[None] if shaped.ndim == 2 else shaped
    if shaped.ndim != 3 or shaped.shape[0] not in (1, images.shape[0]) or 0 in shaped.shape:
        raise ValueError(
            f"kernel must be (h, w), or ({images.shape[0]}, h, w) for one per image; "
            f"got {tuple(kernel.shape)}"
            + ". For one per channel, turn per_channel on"
            * (shaped.shape[:-2] == images.shape[1:2])
        )
    return shaped[:, None].to(images.device, images.dtype)


def channel_kernels_for(images: Tensor, kernel: Any) -> Tensor:
    """Return a kernel for each channel of `images` (B, C, H, W), as (1 or B, C, h, w)."""
    count, channels = images.shape[:2]
    kernel = pixels_of(kernel, images)
    real = isinstance(kernel, Tensor) and not kernel.is_complex()
    shape = tuple(kernel.shape) if real else ()
    lead = shape[:-2] if len(shape) == 4 else (1, *shape[:-2])
    if lead not in ((count, channels), (1, channels)) or 0 in shape:
        raise ValueError(
            f"with per_channel, kernel must be real, ({channels}, h, w) or "
            f"({count}, {channels}, h, w); got {shape or type(kernel).__name__}"
            + ". A kernel has its channels first, also in numpy"
            * (shape[2:] == (channels,))
        )
    return kernel.reshape(-1, *kernel.shape[-3:]).to(images.device, images.dtype)


def warn_if_ambiguous(images: Tensor, kernel: Any, per_channel_here: bool) -> None:
    """Warn of a shape (1 or B, C, h, w), which can be a grid or a kernel for each channel."""
    count, channels = images.shape[:2]
    shape = tuple(getattr(kernel, "shape", ()))
    if (
        torch.compiler.is_compiling()
        or channels == 1
        or len(shape) != 4
        or shape[1] != channels
        or shape[0] not in (1, count)
    ):
        return
    grid = f"a grid of {shape[0]}×{channels} kernels across the image"
    taken = "one for each channel" if per_channel_here else grid
    warnings.warn(
        f"a kernel of shape {shape} is taken as {taken}. To be clear, give per_channel=True "
        "for one per channel, or a kmtorch.Field for a grid",
        stacklevel=3,
    )


def check_fits(images: Tensor, rows: int, columns: int) -> None:
    height, width = images.shape[-2], images.shape[-1]
    if height < max(rows, 3) or width < max(columns, 3):
        swapped = images.ndim > 2 and images.shape[-3] > 4 >= min(height, width)
        raise ValueError(
            f"the image ({height}×{width} pixels) is smaller than the kernel "
            f"({max(rows, 3)}×{max(columns, 3)}); use a smaller kernel_size"
            + ". Tensors have channels first, and numpy arrays have them last"
            * swapped
        )


def _indices(length: int, reach: int, boundary: str, device: torch.device) -> Tensor:
    """Return which pixel stands at each place of the padded axis."""
    index = torch.arange(reach // 2 - reach + 1, length + reach // 2, device=device)
    if boundary == "circular":
        return index % length
    if boundary == "reflect":
        folded = index % (2 * length)
        return folded.minimum(2 * length - 1 - folded)
    return index.clamp(0, length - 1)


def _padded(images: Tensor, rows: int, columns: int, *, boundary: str) -> Tensor:
    if boundary == "zeros":
        sides = (columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2
        return torch.nn.functional.pad(images, sides)
    height, width = images.shape[-2:]
    images = images.index_select(-2, _indices(height, rows, boundary, images.device))
    return images.index_select(-1, _indices(width, columns, boundary, images.device))


def fields_for(images: Tensor, kernel: Any) -> list[Field] | None:
    """Return a field for each of `images`, or None if `kernel` is the same everywhere."""
    shape = images.shape[-2], images.shape[-1]
    if getattr(kernel, "ndim", 0) == 4 and kernel.shape[1] > 1:
        kernel = Field.from_kernels(kernel, shape)
    fields = [kernel] * len(images) if isinstance(kernel, Field) else kernel
    if (
        not isinstance(fields, list | tuple)
        or not fields
        or not all(isinstance(f, Field) for f in fields)
    ):
        return None
    if len(fields) != len(images):
        raise ValueError(
            f"kernel must be one field, or {len(images)} for one per image; got {len(fields)}"
        )
    for field in fields:
        if field.shape != shape:
            raise ValueError(
                f"the field is for {field.shape[0]}×{field.shape[1]} pixels, "
                f"and the image has {shape[0]}×{shape[1]}"
            )
    return list(fields)


def _nodes(field: Field, axis: int) -> list[float]:
    first, last, count = field.span[axis], field.span[axis + 2], field._like.shape[axis]
    if count > 1 and not isinstance(field.nodes, Tensor):
        count = math.ceil((last - first) / max(max(field.shape) / NODES, LEAST_SPACING)) + 1
    return [first + (last - first) * index / max(count - 1, 1) for index in range(count)]


def _cut(images: Tensor, windows: list[Window]) -> Tensor:
    return torch.cat([images[..., *window] for window in windows])


def _periodic(images: Tensor, kernel: Tensor) -> Tensor:
    """Convolve periodically, which is exact further than half a kernel from the border."""
    shape = ops.canvas(images, 0, 0)
    blurred = Convolution.of(kernel[:, None], shape).forward(ops.pad(images, shape))[:, 0]
    return blurred[..., : images.shape[-2], : images.shape[-1]]


def _unpadded(padded: Tensor, rows: int, columns: int) -> Tensor:
    """Undo `_padded`."""
    top, left = (rows - 1) // 2, (columns - 1) // 2
    return padded[..., top : padded.shape[-2] - rows // 2, left : padded.shape[-1] - columns // 2]


def _convolve_field(images: Tensor, field: Field, boundary: str) -> Tensor:
    """Convolve so that each pixel gets its own kernel."""
    rows, columns = field.render(0, 0).shape
    padded = _padded(images, rows, columns, boundary=boundary)
    field = field._within((rows - 1) // 2, (columns - 1) // 2, (padded.shape[-2], padded.shape[-1]))
    patches = Patchwise([field], (_nodes(field, 0), _nodes(field, 1)), max(rows, columns) // 2 + 1)
    blurred = patches.apply(
        lambda windows, kernel: _periodic(_cut(padded, windows), kernel), padded
    )
    return _unpadded(blurred, rows, columns)


def convolve_fields(images: Tensor, fields: list[Field], boundary: str) -> Tensor:
    if boundary == "valid":
        raise ValueError(
            "a blur that varies keeps the image's size, and so takes no boundary 'valid'"
        )
    wide, gaps = _without_gaps(widened(images))
    parts = [wide] if len(set(fields)) == 1 else wide.split(1)
    blurred = [_convolve_field(x, field, boundary) for x, field in zip(parts, fields, strict=False)]
    signed = any(isinstance(f.nodes, Tensor) and bool((f.nodes < 0).any()) for f in fields)
    result = torch.cat(blurred)
    result = result if signed else _in_range(result, wide, wide.new_ones(1, 1, 1, 1), False)
    return (result + gaps).to(images.dtype)


def _in_range(blurred: Tensor, images: Tensor, kernel: Tensor, bounded: bool = True) -> Tensor:
    """Take out the FFT's rounding below 0 and above the brightest pixel, where no blur goes."""
    images, kernel, dims = images.detach(), kernel.detach(), (-2, -1)
    light = (images.amin(dims, True) >= 0) & (kernel.amin(dims, True) >= 0)
    mean = light & (ops.total(kernel) <= 1 + 1e-5) & bounded
    low, high = torch.where(light, 0, -torch.inf), images.amax(dims, True).where(mean, torch.inf)
    inside = blurred.detach().clamp(low.to(high), high)
    return inside + (blurred - blurred.detach()) if blurred.requires_grad else inside


def convolve(images: Tensor, kernel: Any, boundary: str, per_channel: bool = False) -> Tensor:
    """Convolve images (B, C, H, W), keeping their size unless the boundary is "valid"."""
    wide = widened(images)
    kernel = channel_kernels_for(wide, kernel) if per_channel else kernels_for(wide, kernel)
    rows, columns = kernel.shape[-2:]
    if boundary == "valid":
        check_fits(images, rows, columns)
    seen, kept = _without_gaps(wide)
    padded = seen if boundary == "valid" else _padded(seen, rows, columns, boundary=boundary)
    blurred = _in_range(_unpadded(_periodic(padded, kernel), rows, columns), seen, kernel)
    kept = _unpadded(kept, rows, columns) if boundary == "valid" else kept
    return (blurred + kept).to(images.dtype)


def _without_gaps(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the images with their mean in any gap, and what puts NaN back there when it is added.

    An FFT would spread one NaN over the whole image.
    """
    gaps = images.detach() * 0
    level = (images.detach() + gaps).nanmean((-2, -1), keepdim=True).nan_to_num(0)
    return images.where(gaps == 0, level), gaps


def invert(
    images: Tensor, kernel: Tensor, weight: Tensor, periodic: bool, per_channel: bool = False
) -> Tensor:
    """Deconvolve (B, C, H, W) in closed form. With `per_channel`, `kernel` is (..., C, h, w)."""
    frames = widened(images)
    kernel = (channel_kernels_for if per_channel else kernels_for)(frames, kernel)[:, None]
    (height, width), (rows, columns) = images.shape[-2:], kernel.shape[-2:]
    check_fits(images, rows, columns)
    shape = (height, width) if periodic else ops.canvas(frames, rows, columns)
    latent = Convolution.of(kernel, shape).tikhonov(
        ops.extend(frames, shape)[:, None], weight.to(frames)
    )
    return latent[..., :height, :width].to(images.dtype)


def invert_fields(images: Tensor, fields: list[Field], weight: Tensor) -> Tensor:
    """Run `invert` on overlapping patches, each under the kernel at its middle."""
    size = max(side for field in fields for side in field.render(0, 0).shape)

    def solve(windows: list[Window], kernel: Tensor) -> Tensor:
        return invert(_cut(images, windows), kernel, weight.repeat(len(windows), 1, 1, 1), False)

    return Patchwise.for_inverse(fields, size).apply(solve, images)
