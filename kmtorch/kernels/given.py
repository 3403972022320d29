"""Kernels that a user hands in, checked and put on a square grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.mixture import Mixture

LOST_LIGHT = 0.2  # a guess that loses more than this to a smaller grid is another kernel


def unit_kernels(kernel: Any, name: str) -> Tensor:
    """Return kernels (h, w), (B, h, w) or (B, 1, h, w) with unit sums, on an odd grid (B, s, s)."""
    if isinstance(kernel, np.ndarray) and kernel.dtype.kind in "biuf":
        kernel = torch.from_numpy(kernel.astype(np.float64))
    if not isinstance(kernel, Tensor) or kernel.is_complex():
        raise TypeError(f"{name} must be a real tensor or numpy array, got {type(kernel).__name__}")
    kernel = kernel[:, 0] if kernel.ndim == 4 and kernel.shape[1] == 1 else kernel
    if kernel.ndim not in (2, 3) or 0 in kernel.shape:
        raise ValueError(
            f"{name} must be (h, w), (B, h, w) or (B, 1, h, w); got {tuple(kernel.shape)}"
        )
    kernel = kernel.detach().to(torch.promote_types(kernel.dtype, torch.float32))
    sums = ops.total(kernel)
    if not (sums.isfinite() & (sums > 0)).all():
        raise ValueError(f"{name} must be finite, with a positive sum")
    square = on_grid(kernel / sums, max(3, *kernel.shape[-2:]) | 1)
    return square.reshape(-1, *square.shape[-2:])


def on_grid(kernel: Tensor, size: int) -> Tensor:
    """Pad or cut a kernel to `size`, about (h // 2, w // 2)."""
    return ops.centred_on(kernel, (size, size))


def first_guess(initial: Any, count: int, size: int, like: Tensor) -> Tensor | Mixture:
    """Return `count` kernels or mixtures for a grid of `size`, with the device and dtype of `like`."""
    guess: Tensor | Mixture
    if isinstance(initial, Mixture):
        guess = initial._mapped(Tensor.detach)._flat_like(like)
        pixels = replace(guess, halo=0 * guess.halo).render()
    else:
        guess = pixels = unit_kernels(initial, "initial").to(like).clamp_min(0)
    if len(pixels) not in (1, count):
        raise ValueError(f"initial must be one kernel, or {count} for one each; got {len(pixels)}")
    if not (ops.total(on_grid(pixels, size)) > (1 - LOST_LIGHT) * ops.total(pixels)).all():
        raise ValueError(
            f"initial ({pixels.shape[-1]} pixels wide) has much of its light outside a "
            f"kernel_size of {size}; use a larger one"
        )
    if isinstance(guess, Tensor):
        guess = on_grid(guess, min(size, guess.shape[-1]))
        guess = guess / ops.total(guess)
    rows: Any = [row % len(pixels) for row in range(count)]
    return guess[rows]
