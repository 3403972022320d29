"""Means, medians and maxima over windows, channels and frames."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def neighbours(length: int) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """Return the spans (start, length) of pixels and of their successors: the bulk, then the wrap."""
    return [((0, length - 1), (1, length - 1)), ((length - 1, 1), (0, 1))]


def channel_mean(images: Tensor) -> Tensor:
    return images if images.shape[-3] == 1 else images.mean(-3, keepdim=True)


def frame_mean(frames: Tensor) -> Tensor:
    """Return the mean (B, ...) of frames (B, T, ...), at no cost for a single one."""
    return frames[:, 0] if frames.shape[1] == 1 else frames.mean(1)


def smooth(images: Tensor) -> Tensor:
    """Return the periodic 3×3 mean."""
    for dim in (-2, -1):
        sums = images.roll(1, dim).add_(images)
        for here, ahead in neighbours(images.shape[dim]):
            sums.narrow(dim, *here).add_(images.narrow(dim, *ahead))
        images = sums
    return images.mul_(1 / 9)


def block_mean(images: Tensor, side: int) -> Tensor:
    """Return the means of whole side×side blocks."""
    rows, columns = images.shape[-2] // side, images.shape[-1] // side
    cut = images[..., : rows * side, : columns * side]
    return cut.unflatten(-2, (rows, side)).mean(-2).unflatten(-1, (columns, side)).mean(-1)


def window_mean(values: Tensor, side: int) -> Tensor:
    """Return the mean over windows of an odd `side`, with zeros outside the image."""
    sums = functional.pad(values, [side // 2 + 1, side // 2] * 2).cumsum(-1)
    sums = (sums[..., side:] - sums[..., :-side]).cumsum(-2)
    return (sums[..., side:, :] - sums[..., :-side, :]) / side**2


def window_maximum(values: Tensor, side: int, axes: int = 2) -> Tensor:
    """Return the maximum over windows of an odd `side` along the last `axes`, in log₂(side) passes."""
    values = functional.pad(values, [side // 2] * (2 * axes), value=-torch.inf)
    for dim in (-1, -2)[:axes]:
        width = 1
        while width < side:
            step = min(width, side - width)
            length = values.shape[dim] - step
            values = values.narrow(dim, 0, length).maximum(values.narrow(dim, step, length))
            width += step
    return values


def taper(images: Tensor, width: float) -> Tensor:
    """Return the window (H, W) that fades in over `width` pixels, or over a quarter of a side."""

    def fade(length: int) -> Tensor:
        place = torch.arange(length, device=images.device, dtype=images.dtype) + 0.5
        ramp = place.minimum(length - place) / max(min(width, length / 4), 1)
        return (ramp.clamp_max(1) * (math.pi / 2)).sin().square()

    return fade(images.shape[-2])[:, None] * fade(images.shape[-1])


def gaussian(images: Tensor, sigma: float) -> Tensor:
    """Smooth images by a Gaussian, with the border repeated."""
    radius = math.ceil(2.5 * sigma)
    bell = [math.exp(-0.5 * (offset / sigma) ** 2) for offset in range(-radius, radius + 1)]
    for dim in (-1, -2):
        length = images.shape[dim]
        index = torch.arange(-radius, length + radius, device=images.device).clamp(0, length - 1)
        padded, images = images.index_select(dim, index), torch.zeros_like(images)
        for start, tap in enumerate(bell):
            images.add_(padded.narrow(dim, start, length), alpha=tap / sum(bell))
    return images


def median(values: Tensor, dim: int) -> Tensor:
    """Return the lower median of what is not NaN. On CUDA, torch's own has no deterministic form."""
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)


def peak(images: Tensor) -> Tensor:
    """Return the row and column (B, 2) of each image's maximum, by a parabola along either axis."""
    (rows, columns), flat = images.shape[1:], images.flatten(1)
    top, places = flat.argmax(1, keepdim=True), []
    for place, step, length in ((top // columns, columns, rows), (top % columns, 1, columns)):
        inner = step * ((place > 0) & (place < length - 1))
        before, middle, after = (flat.gather(1, top + side * inner) for side in (-1, 0, 1))
        places.append(place + (after - before) / (2 * (2 * middle - before - after) + 1e-30))
    return torch.cat(places, 1)
