"""Scores. Images are (H, W), (C, H, W) or (B, C, H, W); a batch gets one score per image."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.api import deconvolve
from kmtorch.config import checks
from kmtorch.io import arrays
from kmtorch.ops import fourier

__all__ = ["align", "error_ratio", "kernel_similarity", "paper_psnr", "psnr", "rmse", "ssim"]

_WINDOW = 7  # of SSIM, as in scikit-image


def _pair(restored: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
    arrays.check_tensor(restored, "restored")
    arrays.check_tensor(sharp, "sharp")
    if restored.shape != sharp.shape:
        raise ValueError(f"restored is {tuple(restored.shape)}, but sharp is {tuple(sharp.shape)}")
    dtype = torch.float32 if restored.device.type == "mps" else torch.float64
    batch = (None,) * (4 - restored.ndim)
    return restored.to(dtype)[batch], sharp.to(dtype).to(restored.device)[batch]


def _best_windows(restored: Tensor, sharp: Tensor, border: int, shift: int, gain: bool) -> Tensor:
    """Return the inside of each image (B, H, W), at the shift that brings it nearest to `sharp`."""
    (count, rows, columns), device = sharp.shape, sharp.device
    target = sharp[:, border:-border, border:-border]
    inside = functional.pad(torch.ones_like(target), [border] * 4)
    squares, values, mask, wanted = fourier.forward(
        torch.stack([restored * restored, restored, inside, sharp * inside])
    )
    errors = fourier.correlation(
        squares * mask.conj() - 2 * values * wanted.conj(), (rows, columns), shift
    )
    place, (height, width) = errors.flatten(1).argmin(1), target.shape[1:]
    top, left = (
        border - shift - 1 + i for i in (place // (2 * shift + 1), place % (2 * shift + 1))
    )
    every = torch.arange(count, device=device)
    around = restored.unfold(1, height + 2, 1).unfold(2, width + 2, 1)[every, top, left]
    windows = around.unfold(1, height, 1).unfold(2, width, 1).reshape(count, 9, -1)
    # Every quarter-pixel shift blends those nine windows, so its error follows from their Gram matrix.
    grid = torch.arange(-4, 5, device=device, dtype=sharp.dtype) / 4
    taps = (1 - (grid[1:-1, None] - grid[::4]).abs()).clamp_min(0)
    blends, flat = torch.kron(taps, taps), target.flatten(1)[:, None]
    if gain:
        windows = windows - windows.mean(2, keepdim=True)
        power = ((blends @ (windows @ windows.mT)) * blends).sum(2).clamp_min(1e-30)
        match = (blends @ (windows @ flat.mT))[..., 0]
        best = (match.square() / power).argmax(1)
        moved = (blends[best] * (match / power)[every, best, None])[:, None] @ windows
        return moved.view_as(target) + ops.average(target)
    differences = windows - flat
    best = ((blends @ (differences @ differences.mT)) * blends).sum(2).argmin(1)
    return (blends[best, None] @ windows).view_as(target)


def align(
    restored: Tensor, sharp: Tensor, *, border: int = 15, shift: int = 10, gain: bool = False
) -> tuple[Tensor, Tensor]:
    """Shift a restoration onto the sharp image, since a blind method fixes it only up to a shift.

    The shift is found in bilinear steps of a quarter pixel. The defaults suit Levin et al.'s set.

    Args:
        restored: (H, W), (C, H, W) or (B, C, H, W).
        sharp: The same shape.
        border: The pixels that are cut off each side. It must exceed `shift`.
        shift: The largest shift that is tried, in pixels.
        gain: Whether to match the exposure too, by a straight line.

    Returns:
        Both images in grey and without the border, with `restored` at its best shift.

    Raises:
        ValueError: If the shapes differ, or the border leaves under 7 pixels.

    Examples:
        >>> sharp = torch.rand(48, 48)
        >>> torch.allclose(*kmtorch.metrics.align(sharp.roll(2, 0), sharp))
        True
    """
    checks.whole("border", border, checks.whole("shift", shift, 0) + 1)
    a, b = (images.mean(1) for images in _pair(restored, sharp))
    if min(a.shape[1:]) < 2 * border + _WINDOW:
        raise ValueError(f"aligning needs images of at least {2 * border + _WINDOW} pixels a side")
    moved = _best_windows(a, b, border, shift, gain)
    pair = moved[:, None], b[:, None, border:-border, border:-border]
    return pair if restored.ndim == 4 else (pair[0][0, 0], pair[1][0, 0])


def _score(
    measure: Callable[[Tensor, Tensor], Tensor], restored: Tensor, sharp: Tensor, aligned: bool
) -> Tensor:
    scores = measure(*_pair(*(align(restored, sharp) if aligned else (restored, sharp))))
    return scores if restored.ndim == 4 else scores[0]


def _mse(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).square().mean((1, 2, 3))


def rmse(restored: Tensor, sharp: Tensor, *, aligned: bool = False) -> Tensor:
    """Return the root mean squared error, on the images' own scale.

    Args:
        restored: (H, W), (C, H, W) or (B, C, H, W).
        sharp: The same shape.
        aligned: Whether to score the pair that `align` returns.

    Returns:
        One number, or (B,) for a batch.

    Raises:
        ValueError: If the shapes differ.

    Examples:
        >>> kmtorch.metrics.rmse(torch.zeros(8, 8), torch.full((8, 8), 0.5)).item()
        0.5
    """
    return _score(_mse, restored, sharp, aligned).sqrt()


def psnr(restored: Tensor, sharp: Tensor, *, aligned: bool = False, peak: float = 1.0) -> Tensor:
    """Return the peak signal-to-noise ratio in dB, which is 20 log10(peak / RMSE).

    Args:
        restored: (H, W), (C, H, W) or (B, C, H, W).
        sharp: The same shape.
        aligned: Whether to score the pair that `align` returns.
        peak: The value of white.

    Returns:
        One number, or (B,) for a batch.

    Raises:
        ValueError: If the shapes differ.

    Examples:
        >>> kmtorch.metrics.psnr(torch.zeros(8, 8), torch.full((8, 8), 0.1)).round().item()
        20.0
    """
    return 20 * (peak / rmse(restored, sharp, aligned=aligned)).log10()


def paper_psnr(restored: Tensor, sharp: Tensor) -> Tensor:
    """Return the restored image's range over the MSE, which Biyouki and Hwangbo print as PSNR.

    It has no logarithm, depends on the intensity scale, and does not give the paper's tables.

    Args:
        restored: (H, W), (C, H, W) or (B, C, H, W).
        sharp: The same shape.

    Returns:
        One number, or (B,) for a batch.

    Raises:
        ValueError: If the shapes differ.

    Examples:
        >>> kmtorch.metrics.paper_psnr(torch.eye(2), torch.zeros(2, 2)).item()
        2.0
    """

    def measure(a: Tensor, b: Tensor) -> Tensor:
        return (a.amax((1, 2, 3)) - a.amin((1, 2, 3))) / _mse(a, b)

    return _score(measure, restored, sharp, False)


def ssim(restored: Tensor, sharp: Tensor, *, aligned: bool = False, peak: float = 1.0) -> Tensor:
    """Return the structural similarity index, with uniform 7×7 windows as in scikit-image.

    Args:
        restored: (H, W), (C, H, W) or (B, C, H, W).
        sharp: The same shape.
        aligned: Whether to score the pair that `align` returns.
        peak: The value of white.

    Returns:
        One number up to 1, or (B,) for a batch.

    Raises:
        ValueError: If the shapes differ, or a side is under 7 pixels.

    Examples:
        >>> image = torch.rand(16, 16)
        >>> round(kmtorch.metrics.ssim(image, image).item(), 6)
        1.0
    """

    def measure(a: Tensor, b: Tensor) -> Tensor:
        if min(a.shape[2:]) < _WINDOW:
            raise ValueError(f"SSIM needs images of at least {_WINDOW} pixels a side")
        products = torch.stack([a, b, a * a, b * b, a * b])
        x, y, xx, yy, xy = products.unfold(3, _WINDOW, 1).mean(-1).unfold(4, _WINDOW, 1).mean(-1)
        unbiased, c1, c2 = _WINDOW**2 / (_WINDOW**2 - 1), (0.01 * peak) ** 2, (0.03 * peak) ** 2
        luminance = (2 * x * y + c1) / (x * x + y * y + c1)
        structure = (2 * unbiased * (xy - x * y) + c2) / (unbiased * (xx - x * x + yy - y * y) + c2)
        return (luminance * structure).mean((1, 2, 3))

    return _score(measure, restored, sharp, aligned)


def kernel_similarity(kernel: Tensor, true_kernel: Tensor) -> Tensor:
    """Return the largest normalised cross-correlation of two kernels, over all shifts.

    Args:
        kernel: (..., h, w).
        true_kernel: (..., h', w'), of any size.

    Returns:
        (...), which is 1 for kernels that differ only by a shift and a factor.

    Examples:
        >>> round(kmtorch.metrics.kernel_similarity(torch.eye(3), 2 * torch.eye(3)).item(), 3)
        1.0
    """
    if {kernel.ndim, true_kernel.ndim} == {3, 4}:  # (B, 1, h, w) stands for (B, h, w)
        kernel, true_kernel = (k.squeeze(1) if k.ndim == 4 else k for k in (kernel, true_kernel))
    true_kernel = true_kernel.to(kernel)
    shape = ops.canvas(kernel, *true_kernel.shape[-2:])
    a, b = (k / ops.total(k * k).sqrt() for k in (kernel, true_kernel))
    product = fourier.forward(ops.pad(a, shape)) * fourier.forward(ops.pad(b, shape)).conj()
    return fourier.inverse(product, shape).amax((-2, -1))


def error_ratio(blurred: Tensor, sharp: Tensor, kernel: Tensor, true_kernel: Tensor) -> Tensor:
    """Return the error of deconvolving with a kernel over that with the true one, as Levin et al. do.

    Both errors are squared, and are taken at the best shift.

    Args:
        blurred: (H, W), (C, H, W) or (B, C, H, W).
        sharp: The same shape.
        kernel: The estimate, as in `deconvolve`.
        true_kernel: The same for the true blur.

    Returns:
        One number, or (B,) for a batch. A kernel that is as good as the true one gets 1.

    Raises:
        ValueError: If the shapes do not fit each other.

    Examples:
        >>> sharp, kernel = kmtorch.simulate.text_page(48), kmtorch.simulate.defocus_kernels(1, 2)[0]
        >>> kmtorch.metrics.error_ratio(kmtorch.blur(sharp, kernel), sharp, kernel, kernel).item()
        1.0
    """
    errors = [rmse(deconvolve(blurred, k), sharp, aligned=True) for k in (kernel, true_kernel)]
    return (errors[0] / errors[1]).square()
