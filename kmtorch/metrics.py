"""Scores. Images are (H, W), (C, H, W) or (B, C, H, W); a batch gets one score per image."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import arrays, checks, ops
from kmtorch.api import deconvolve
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


def _best_window(restored: Tensor, sharp: Tensor, border: int, shift: int, gain: bool) -> Tensor:
    rows, columns = sharp.shape
    target = sharp[border:-border, border:-border]
    inside = functional.pad(torch.ones_like(target), [border] * 4)
    squares, values, mask, wanted = fourier.forward(
        torch.stack([restored * restored, restored, inside, sharp * inside])
    )
    errors = fourier.correlation(
        squares * mask.conj() - 2 * values * wanted.conj(), (rows, columns), shift
    )
    top, left = (border - shift + i for i in divmod(int(errors.argmin()), len(errors)))
    height, width = target.shape
    steps = [(top + y, left + x) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    windows = torch.stack([restored[y : y + height, x : x + width] for y, x in steps]).flatten(1)
    # Every quarter-pixel shift blends those nine windows, so its error follows from their Gram matrix.
    grid = torch.arange(-4, 5, device=sharp.device, dtype=sharp.dtype) / 4
    taps = (1 - (grid[1:-1, None] - grid[::4]).abs()).clamp_min(0)
    blends = torch.kron(taps, taps)
    if gain:
        windows = windows - windows.mean(1, keepdim=True)
        power = ((blends @ (windows @ windows.T)) * blends).sum(1).clamp_min(1e-30)
        match = blends @ (windows @ target.flatten())
        best = (match.square() / power).argmax()
        return (blends[best] @ windows).view_as(target) * (match / power)[best] + target.mean()
    differences = windows - target.flatten()
    best = ((blends @ (differences @ differences.T)) * blends).sum(1).argmin()
    return (blends[best] @ windows).view_as(target)


def align(
    restored: Tensor, sharp: Tensor, *, border: int = 15, shift: int = 10, gain: bool = False
) -> tuple[Tensor, Tensor]:
    """Both in grey without a `border`, `restored` at its best shift within ±`shift` pixels.

    A blind method fixes the image only up to a shift. Steps are quarter pixels, bilinear. With
    `gain`, its exposure is matched by a straight line. The defaults are those of Levin et al.'s set.
    """
    checks.whole("border", border, checks.whole("shift", shift, 0) + 1)
    a, b = (images.mean(1) for images in _pair(restored, sharp))
    if min(a.shape[1:]) < 2 * border + _WINDOW:
        raise ValueError(f"aligning needs images of at least {2 * border + _WINDOW} pixels a side")
    moved = torch.stack(
        [_best_window(x, y, border, shift, gain) for x, y in zip(a, b, strict=True)]
    )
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
    """The root mean squared error, on the images' own scale."""
    return _score(_mse, restored, sharp, aligned).sqrt()


def psnr(restored: Tensor, sharp: Tensor, *, aligned: bool = False, peak: float = 1.0) -> Tensor:
    """20 log10(peak / RMSE), in dB.

    >>> psnr(torch.zeros(8, 8), torch.full((8, 8), 0.1)).round().item()
    20.0
    """
    return 20 * (peak / rmse(restored, sharp, aligned=aligned)).log10()


def paper_psnr(restored: Tensor, sharp: Tensor) -> Tensor:
    """The formula that Biyouki and Hwangbo print: the restored image's range over the MSE.

    It has no logarithm, depends on the intensity scale, and does not give the paper's tables.
    """

    def measure(a: Tensor, b: Tensor) -> Tensor:
        return (a.amax((1, 2, 3)) - a.amin((1, 2, 3))) / _mse(a, b)

    return _score(measure, restored, sharp, False)


def ssim(restored: Tensor, sharp: Tensor, *, aligned: bool = False, peak: float = 1.0) -> Tensor:
    """Structural similarity (Wang et al. 2004), with uniform 7×7 windows."""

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
    """The largest normalised cross-correlation over all shifts; kernels (..., h, w) of any sizes."""
    if {kernel.ndim, true_kernel.ndim} == {3, 4}:  # (B, 1, h, w) stands for (B, h, w)
        kernel, true_kernel = (k.squeeze(1) if k.ndim == 4 else k for k in (kernel, true_kernel))
    true_kernel = true_kernel.to(kernel)
    shape = ops.canvas(kernel, *true_kernel.shape[-2:])
    a, b = (k / ops.total(k * k).sqrt() for k in (kernel, true_kernel))
    product = fourier.forward(ops.pad(a, shape)) * fourier.forward(ops.pad(b, shape)).conj()
    return fourier.inverse(product, shape).amax((-2, -1))


def error_ratio(blurred: Tensor, sharp: Tensor, kernel: Tensor, true_kernel: Tensor) -> Tensor:
    """Levin et al.'s ratio of aligned squared errors: `deconvolve` with `kernel`, and with the true."""
    errors = [rmse(deconvolve(blurred, k), sharp, aligned=True) for k in (kernel, true_kernel)]
    return (errors[0] / errors[1]).square()
