"""An image's brightest sources: where they lie, and their stamps. Images are (..., T, H, W)."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.ops import fourier
from kmtorch.ops.resizing import LOBES, lanczos
from kmtorch.stars.background import NORMAL_MAD

THINNEST = 0.004  # the product of a peak's two neighbours over its square, at a FWHM of 1 px
SPIKE = 5  # noise deviations


def maxima(images: Tensor, side: int, most: int) -> tuple[Tensor, Tensor]:
    """Return the heights and flat indices of the highest pixels that top their windows of `side`."""
    tops = (images * (images >= ops.window_maximum(images, side))).flatten(-2)
    return tops.topk(min(most, tops.shape[-1]))


def windows(images: Tensor, pixels: Tensor, side: int) -> Tensor:
    """Return (..., T, n, side, side) around the rows and columns `pixels` (..., n, 2); NaN outside."""
    axis = torch.arange(side, device=images.device) - side // 2
    (rows, columns), (y, x) = images.shape[-2:], pixels.round().long()[..., None, None].unbind(-3)
    y, x = (y + axis[:, None]).unsqueeze(-4), (x + axis).unsqueeze(-4)
    inside = (y >= 0) & (y < rows) & (x >= 0) & (x < columns)
    index = (y * columns + x) * inside
    cut = images.flatten(-2).take_along_dim(index.flatten(-3), -1)
    return cut.unflatten(-1, index.shape[-3:]).where(inside, torch.nan)


def peaks(image: Tensor, side: int, most: int) -> Tensor:
    """Return the rows and columns (..., most, 2) of the maxima of (..., 1, H, W), finely.

    Where there are fewer, the rest lie far outside the image.
    """
    heights, index = (part[..., 0, :, None] for part in maxima(image, side, most))
    pixels = torch.cat([index // image.shape[-1], index % image.shape[-1]], -1).to(image.dtype)
    # One Newton step on the logarithm, which is exact for a Gaussian.
    near = (windows(image, pixels, 3).squeeze(-4).flatten(-2) / heights).clamp_min(0.01).log()
    nw, north, ne, west, middle, east, sw, south, se = near.split(1, -1)
    y, x = (south - north) / 2, (east - west) / 2
    yy, xx, xy = north + south - 2 * middle, east + west - 2 * middle, (nw + se - ne - sw) / 4
    step = torch.cat([xy * x - xx * y, xy * y - yy * x], -1) / (xx * yy - xy * xy)
    return (pixels + step.nan_to_num(0, 0, 0).clamp(-1, 1)).where(heights > 0, -1e4)


def matched(image: Tensor, kernel: Tensor) -> Tensor:
    """Correlate `image` with `kernel`."""
    shape = ops.canvas(image, *kernel.shape[-2:])
    spectrum = fourier.forward(ops.pad(image, shape)) * fourier.otf(kernel, shape).conj()
    return fourier.inverse(spectrum, shape)[..., : image.shape[-2], : image.shape[-1]]


def stamps(images: Tensor, places: Tensor, size: int) -> Tensor:
    """Return (..., T, n, size, size) around `places` (..., n, 2); NaN on and beside a missing pixel."""
    wide = windows(images, places, size + 2 * LOBES)
    source = torch.arange(size + 2 * LOBES, device=images.device)
    gaps = source[LOBES:-LOBES, None] - source + (places - places.round())[..., None, None]
    taps = lanczos(gaps)
    down, across = (taps / taps.sum(-1, keepdim=True)).unsqueeze(-5).unbind(-3)
    missing = ops.matmul(ops.matmul(down.abs(), wide.isnan().to(wide.dtype)), across.abs().mT)
    centred = ops.matmul(ops.matmul(down, wide.nan_to_num(0)), across.mT)
    return centred.masked_fill(missing > 0.03, torch.nan)


def without_rim(stamps: Tensor) -> tuple[Tensor, Tensor]:
    """Return each stamp less the median of its rim, and the deviation there (..., 1, 1)."""
    lines = stamps[..., :2, :], stamps[..., -2:, :], stamps[..., :2].mT, stamps[..., -2:].mT
    rim = torch.cat(lines, -1).flatten(-2)
    level = ops.median(rim, -1)[..., None]
    spread = NORMAL_MAD * ops.median((rim - level).abs(), -1)
    return stamps - level[..., None], spread[..., None, None].nan_to_num(0)


def without_spikes(excess: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Mend and mark what is one pixel thin, as cosmic rays and bad columns are and no star is."""
    spikes = torch.zeros_like(excess, dtype=torch.bool)
    for dim in (-1, -2):
        far_west, west, east, far_east = (excess.roll(step, dim) for step in (2, 1, -1, -2))
        ground = (far_west + far_east) / 2
        # For a Gaussian this product does not depend on where in its pixel it lies.
        before, after = (
            ((side - ground) / (excess - ground)).clamp_min(0) for side in (west, east)
        )
        # A bright star's photon noise neither doubles its light, nor takes it under the sky.
        hot = excess > 2 * west.maximum(east).clamp_min(0) + SPIKE * noise
        dead = excess < 2 * west.minimum(east).clamp_max(0) - SPIKE * noise
        found = (before * after < THINNEST) & (hot | dead)
        excess, spikes = ((west + east) / 2).where(found, excess), spikes | found
    return excess, spikes


def heights_and_areas(stamps: Tensor) -> tuple[Tensor, Tensor]:
    """Return each stamp's peak, and the area that is over half as bright, after light smoothing."""
    smooth = ops.gaussian(stamps.nan_to_num(0), 0.7)
    peak = smooth.amax((-2, -1), keepdim=True).clamp_min(1e-12)
    over = ((smooth / peak - 0.5) * 2.5 + 0.5).clamp(0, 1)  # soft, or it would count whole pixels
    return peak[..., 0, 0], over.sum((-2, -1)).clamp_min(1)


def radius(light: Tensor) -> Tensor:
    """Return the rms distance of the bright part of each image (..., h, w) from its centre."""
    core = (light - light.amax((-2, -1), keepdim=True) / 4).clamp_min(0).square() + 1e-30
    squared = core.new_zeros(())
    for profile in (core.sum(-1), core.sum(-2)):
        axis = torch.arange(profile.shape[-1], device=light.device)
        share = profile / profile.sum(-1, keepdim=True)
        squared = squared + (share * (axis - ops.dot(share, axis)).square()).sum(-1)
    return squared.sqrt()


def sides_for(kernels: Tensor) -> list[int]:
    """Return for each of `kernels` (B, ..., h, w) the side of a window that holds such a star."""
    radii = radius(kernels).view(len(kernels), -1).amax(1)
    return [max(7, round(7 * own + 3) | 1) for own in radii.tolist()]


def holds(size: int, side: int) -> bool:
    """Return whether a grid of `size` holds a star whose window has this `side`."""
    return 3 * side <= 2 * size
