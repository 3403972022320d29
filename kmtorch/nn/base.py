"""What the layers share."""

import math
from typing import Any

import torch
from torch import Tensor

from kmtorch.config import checks
from kmtorch.io import arrays
from kmtorch.observe.repair import SWEEPS, fill


class Layer(torch.nn.Module):
    _version = 1  # of the `state_dict`, which torch records in its metadata

    def _add_weight(self, name: str, value: float, learnable: bool) -> None:
        """Keep a positive weight as its logarithm, under one key whether learnable or not."""
        self._add_log(
            name, torch.tensor(math.log(checks.number(name, value, 0, strict=True))), learnable
        )

    def _add_factors(self, name: str, count: int, learnable: bool) -> None:
        """Keep `count` positive weights that start at 1, as their logarithms."""
        self._add_log(name, torch.zeros(count), learnable)

    def _add_log(self, name: str, log: Tensor, learnable: bool) -> None:
        if checks.flag("learnable", learnable):
            self.register_parameter(f"log_{name}", torch.nn.Parameter(log))
        else:
            self.register_buffer(f"log_{name}", log)


def as_batch(images: Tensor) -> Tensor:
    arrays.check_tensor(images, "images")
    return images[(None,) * (4 - images.ndim)]


def shaped_like(batch: Tensor, images: Tensor) -> Tensor:
    """Return a batch with the dtype and the leading dimensions of `images`."""
    return batch[(0,) * (4 - images.ndim)].to(images.dtype)


def unseen(images: Tensor, mask: Any) -> Tensor:
    """Return the pixels of `images` (B, C, H, W) that are not finite, or that `mask` leaves out."""
    if mask is None:
        return ~images.isfinite()
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a tensor, got {type(mask).__name__}")
    shaped = mask[:, None] if mask.ndim == 3 else mask[(None,) * (4 - mask.ndim)]
    fits = (own in (1, side) for own, side in zip(shaped.shape[:2], images.shape, strict=False))
    if shaped.shape[2:] != images.shape[2:] or not all(fits):
        raise ValueError(
            f"mask must be (H, W), (B, H, W) or (B, 1, H, W) for images {tuple(images.shape)}, "
            f"got {tuple(mask.shape)}"
        )
    return ~images.isfinite() | (shaped.to(images.device) == 0)


def filled(images: Tensor, gaps: Tensor) -> Tensor:
    """Return the images with their `gaps` interpolated, since a NaN would reach every pixel.

    The host does not wait to learn if there are any. What fills them counts as a constant.
    """
    guess = fill(images.detach().masked_fill(gaps, 0), (~gaps).to(images.dtype), SWEEPS)
    return guess.where(gaps, images)


def per_image(name: str, given: Any, log_own: Tensor, images: Tensor) -> Tensor:
    """Return the positive weight (B, 1, 1, 1) that a call was given, or else the layer's own."""
    if given is None:
        weight = log_own.to(images, copy=True).exp()
    elif isinstance(given, Tensor):
        if given.numel() not in (1, images.shape[0]):
            raise ValueError(
                f"{name} must be one number, or {len(images)} for one per image; "
                f"got {tuple(given.shape)}"
            )
        weight = given.to(images, copy=True)
    else:
        weight = images.new_full((), checks.number(name, given, 0, strict=True))
    return weight.reshape(-1, 1, 1, 1).expand(images.shape[0], -1, -1, -1)
