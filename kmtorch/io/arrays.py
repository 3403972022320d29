"""Tensors, numpy arrays and Pillow images, to (B, C, H, W) floats and back."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from kmtorch.ops.runtime import widened

Restore = Callable[[Tensor], Any]
_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F", "I;16", "I;16L", "I;16B")
_INTEGERS = torch.uint8, torch.int8, torch.uint16, torch.int16


def full_scale(dtype: np.dtype[Any]) -> float:
    """Return the stored value that stands for intensity 1."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def to_floats(array: np.ndarray[Any, Any]) -> Tensor:
    """Return a native, contiguous copy, as float64 only where float32 could not hold the values."""
    wide = array.dtype.itemsize > (4 if array.dtype.kind == "f" else 2)
    floats: np.ndarray[Any, Any] = np.array(
        array, dtype=np.float64 if wide else np.float32, order="C"
    )
    floats /= full_scale(array.dtype)
    return torch.from_numpy(floats)


def from_floats(tensor: Tensor, dtype: np.dtype[Any]) -> np.ndarray[Any, Any]:
    """Undo `to_floats`. Integers are rounded and clipped."""
    floats = widened(tensor.detach().cpu()).numpy()
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        floats = np.nan_to_num(floats * full_scale(dtype), copy=False)
        # The largest 64-bit integers round up as floats, and would wrap.
        top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
        floats = np.clip(np.rint(floats, out=floats), limits.min, top, out=floats)
    return floats.astype(dtype, order="C")


def plain_mode(picture: Image.Image) -> Image.Image:
    """Return palettes, one-bit images and keyed transparency, as ordinary channels."""
    keyed = "transparency" in picture.info and picture.mode in ("P", "1", "L", "RGB")
    if picture.mode in _PLAIN_MODES and not keyed:
        return picture
    grey = picture.mode in ("1", "L", "La")
    if picture.mode == "P":
        palette = np.reshape(picture.getpalette("RGB") or [], (-1, 3))
        grey = bool((palette == palette[:, :1]).all())
    return picture.convert(
        ("L" if grey else "RGB") + ("A" if picture.has_transparency_data else "")
    )


def _from_pillow(picture: Image.Image, name: str, masked: bool) -> tuple[Tensor, Restore]:
    picture = plain_mode(picture)
    pixels = np.asarray(picture)
    alpha = picture.mode.endswith("A")
    colours = pixels[..., :-1] if alpha else pixels
    if masked and alpha and pixels[..., -1].any():
        colours = np.ma.array(colours, mask=np.broadcast_to(pixels[..., -1:] == 0, colours.shape))
    batch, restore = _from_numpy(colours, name)

    def back(result: Tensor) -> Image.Image:
        array = np.asarray(restore(result))
        array = np.concatenate([array, pixels[..., -1:]], -1) if alpha else array
        restored = Image.frombytes(picture.mode, array.shape[1::-1], array.tobytes())
        restored.info.update(picture.info)
        return restored

    return batch, back


def _from_numpy(array: np.ndarray[Any, Any], name: str) -> tuple[Tensor, Restore]:
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold integers or floats, got dtype {array.dtype}")
    if array.ndim not in (2, 3, 4):
        raise ValueError(
            f"{name} as a numpy array must be (H, W), (H, W, C) or (B, H, W, C), got {array.shape}"
        )

    def planes(channels_last: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        shaped = channels_last[..., None] if array.ndim == 2 else channels_last
        return np.moveaxis(shaped if array.ndim == 4 else shaped[None], -1, 1)

    batch = to_floats(planes(array))
    if isinstance(array, np.ma.MaskedArray):
        batch[torch.from_numpy(planes(np.ma.getmaskarray(array)).copy())] = torch.nan

    def back(result: Tensor) -> np.ndarray[Any, Any]:
        values = from_floats(result.movedim(1, -1), array.dtype)
        values = values if array.ndim == 4 else values[0] if array.ndim == 3 else values[0, ..., 0]
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.array(np.where(array.mask, array.data, values), mask=array.mask.copy())
        return values

    return batch, back


def check_tensor(images: Any, name: str) -> None:
    if not isinstance(images, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(images).__name__}")
    if not images.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, got dtype {images.dtype}; "
            f"convert it, as in {name}.float() / 255"
        )
    if images.ndim not in (2, 3, 4) or 0 in images.shape:
        raise ValueError(
            f"{name} must have a non-empty shape (H, W), (C, H, W) or (B, C, H, W), "
            f"got {tuple(images.shape)}"
        )


def _from_tensor(images: Tensor, name: str) -> tuple[Tensor, Restore]:
    """Take a tensor as a batch. Integers are shares of their largest value, as in an array."""
    plain = images.as_subclass(Tensor)
    limits = torch.iinfo(plain.dtype) if plain.dtype in _INTEGERS else None
    values = plain.float() / limits.max if limits else plain
    check_tensor(values, name)

    def back(result: Tensor) -> Tensor:
        if limits:
            result = (result.nan_to_num() * limits.max).round().clamp(limits.min, limits.max)
        return result.to(images.device, images.dtype).reshape(
            *images.shape[:-2], *result.shape[-2:]
        )

    return values[(None,) * (4 - values.ndim)], back


def _with_axis(images: Any, axis: int, name: str) -> tuple[Tensor, Restore]:
    """Take a tensor or array whose channels lie along `axis`. Of four axes, the first other is B."""
    if (
        images.ndim not in (3, 4)
        or isinstance(axis, bool)
        or axis not in range(-images.ndim, images.ndim)
    ):
        raise ValueError(
            f"channel_axis={axis!r} does not fit {name} of shape {tuple(images.shape)}"
        )
    move: Any = torch.movedim if isinstance(images, Tensor) else np.moveaxis
    usual = -3 if isinstance(images, Tensor) else -1
    batch, back = as_batch(move(images, axis, usual), name, quiet=True)
    return batch, lambda result: move(back(result), usual, axis)


def as_batch(
    images: Any,
    name: str = "images",
    *,
    masked: bool = True,
    channel_axis: int | None = None,
    quiet: bool = False,
) -> tuple[Tensor, Restore]:
    """Return `images` as (B, C, H, W), and the function that turns such a batch back.

    With `masked`, transparent pixels are NaN. Unless `quiet`, an unlikely layout gets a warning.
    """
    if isinstance(images, Image.Image):
        return _from_pillow(images, name, masked)
    if not isinstance(images, Tensor | np.ndarray):
        if not (hasattr(images, "__array__") or isinstance(images, list | tuple)):
            raise TypeError(
                f"{name} must be a tensor, a numpy array or a Pillow image, got {type(images).__name__}"
            )
        images = np.asarray(images)
    if channel_axis is not None:
        return _with_axis(images, channel_axis, name)
    if isinstance(images, Tensor):
        return _from_tensor(images, name)
    batch, back = _from_numpy(images, name)
    check_tensor(batch, name)
    if not quiet and 4 < min(batch.shape[2:]) <= batch.shape[1]:
        warnings.warn(
            f"{name} of shape {images.shape} are read as {batch.shape[1]} channels, since numpy "
            "arrays have them last; channel_axis= names another axis, or confirms this one",
            stacklevel=4,
        )
    return batch, back


def _by_rows(images: Tensor, curve: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply an odd curve in bands, which keeps a large image's temporaries small."""
    return torch.cat([curve(band.abs()).copysign(band) for band in images.split(512, -2)], -2)


def srgb_to_linear(images: Tensor) -> Tensor:
    return _by_rows(images, lambda v: (v / 12.92).where(v < 0.04045, ((v + 0.055) / 1.055) ** 2.4))


def linear_to_srgb(images: Tensor) -> Tensor:
    return _by_rows(
        images, lambda v: (v * 12.92).where(v < 0.0031308, 1.055 * v ** (1 / 2.4) - 0.055)
    )
