"""What a file's content looks like in memory, whatever its format."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.io import arrays
from kmtorch.io.pixel_sizes import PixelSize

Array = NDArray[Any]


class FileError(ValueError):
    """A file that cannot be read or written; the message names it and the cause."""


class FileWarning(UserWarning):
    """Something in a file was guessed, changed or left out; the message names it."""


def cause(error: BaseException) -> str:
    """Return an error's message as one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


@contextmanager
def blaming(path: Path, action: str) -> Iterator[None]:
    """Turn any error into a `FileError`, since decoders raise every kind on a damaged file."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{path}: cannot {action}: {cause(error)}") from error


@dataclass(frozen=True)
class Metadata:
    """What is written back. `native` is its own format's, and no other writer reads it."""

    alpha: Array | None = None  # (P, H, W, A), over the whole range of its type
    valid: Tensor | None = None  # (P or 1, 1, H, W), from a mask
    cmyk: bool = False
    counts: bool = False  # the stored integers are measurements, and not shares of white
    has_unit: bool = False  # a FITS header names the values' physical unit
    white: int | None = None  # the largest value, where the samples have fewer bits than their type
    bottom_up: bool | None = False  # the first row is the lowest; None where a format does not say
    turned: bool = False  # its orientation was applied, and a result is stored upright
    icc: bytes | None = None
    cicp: tuple[int, int] | None = None  # primaries and transfer, unless they pass for sRGB
    exif: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    dpi: tuple[float, float] | None = None
    pixel_size: PixelSize | None = None
    native: Any = None
    own: tuple[str, ...] = ()  # in words, what `native` holds
    lost: tuple[str, ...] = ()  # and what the file held that no writer keeps
    beside: tuple[tuple[str, bytes], ...] = ()  # the side files that stay true, by their endings


@dataclass(frozen=True, eq=False)
class Picture:
    """An image file's pixels, with what is needed to write them back.

    Attributes:
        pixels: (pages, C, H, W), without alpha, and NaN where there is no data. Integers are
            divided by their largest possible value, and floats keep their units.
        format: The file's format, such as "PNG", "TIFF" or "FITS".
        dtype: The type that the file stores.
    """

    pixels: Tensor
    format: str
    dtype: np.dtype[Any]
    _metadata: Metadata = field(repr=False)
    _pages: dict[str, int] = field(default_factory=dict, repr=False)  # the axes among the pages
    _remarks: tuple[str, ...] = field(default=(), repr=False)

    @property
    def axes(self) -> dict[str, int]:
        """Each axis's letter and length, outermost first: those of the pages, then S, Y and X."""
        count, *sides = self.pixels.shape
        pages = self._pages if math.prod(self._pages.values()) == count else {"I": count}
        return {k: n for k, n in pages.items() if n > 1} | dict(zip("SYX", sides, strict=True))

    @property
    def mask(self) -> Tensor | None:
        """The mask (pages, 1, H, W) is false on transparent or masked pixels, or is None."""
        alpha, mask = self._metadata.alpha, self._metadata.valid
        if alpha is not None and alpha[..., 0].any():  # some writers leave an unused alpha at 0
            opaque = torch.from_numpy(alpha[:, None, :, :, 0] != 0)
            mask = opaque if mask is None else opaque & mask
        return None if mask is None or mask.all() else mask.expand(len(self.pixels), -1, -1, -1)

    def _counted(self) -> Tensor:
        return self.pixels if (mask := self.mask) is None else self.pixels.where(mask, torch.nan)

    def _with_mask(self, mask: Tensor) -> Picture:
        valid = mask if self._metadata.valid is None else mask & self._metadata.valid
        return replace(self, _metadata=replace(self._metadata, valid=valid))

    def _select(self, pages: list[int], axes: dict[str, int]) -> Picture:
        alpha, valid = self._metadata.alpha, self._metadata.valid
        metadata = replace(
            self._metadata,
            alpha=None if alpha is None else alpha[pages],
            valid=valid if valid is None or len(valid) == 1 else valid[pages],
        )
        return replace(self, pixels=self.pixels[pages], _metadata=metadata, _pages=axes)


def alpha_remarks(alpha: Array | None) -> tuple[str, ...]:
    """Return a remark if `alpha` (P, H, W, A) looks like a picture, and not like a mask."""
    sample = None if alpha is None else arrays.to_floats(alpha[:, ::4, ::4])
    if sample is None or ((sample > 0) & (sample < 1)).float().mean() < 0.5 or not sample.std() > 0:
        return ()
    return ("a band that looks like a picture is marked as alpha, and so is copied unchanged",)


def page_axes(axes: dict[str, int]) -> dict[str, int]:
    return {name: length for name, length in axes.items() if name not in "SYX"}


def to_pixels(stored: Array, missing: float | None = None, white: int | None = None) -> Tensor:
    """Return stored values (P, H, W, C) as pixels (P, C, H, W)."""
    planes = np.moveaxis(stored, -1, 1)
    pixels = arrays.to_floats(planes)
    if white:
        pixels *= arrays.full_scale(stored.dtype) / white
    if missing is not None:
        with np.errstate(over="ignore"):
            pixels.numpy()[planes == missing] = np.nan
    return pixels


def to_stored(
    pixels: Tensor,
    dtype: np.dtype[Any],
    alpha: Array | None = None,
    missing: float | None = None,
    white: int | None = None,
) -> Array:
    """Undo `to_pixels`, and add the alpha as the last channels."""

    def levels(values: Tensor) -> Array:
        values = values.clamp_max(1) * (white / arrays.full_scale(dtype)) if white else values
        return arrays.from_floats(values, dtype)

    stored = levels(pixels.movedim(1, -1))
    if missing is not None:
        if dtype.kind in "iu":  # a restored pixel must not turn into a gap
            top = white or np.iinfo(dtype).max
            stored[stored == missing] = missing + (1 if missing < top else -1)
        stored[pixels.isnan().movedim(1, -1).cpu().numpy()] = missing
    if alpha is None:
        return stored
    if white or alpha.dtype.newbyteorder("=") != dtype:
        alpha = levels(arrays.to_floats(alpha))
    return np.concatenate([stored, alpha], -1)


def widened_levels(stored: Array, white: int) -> Array:
    """Spread levels from 0 to `white` over their type's whole range."""
    scale = arrays.full_scale(stored.dtype) / white
    return np.rint(np.minimum(stored, white) * scale).astype(stored.dtype)


def upright(pages: Array, orientation: int, *, undo: bool = False) -> Array:
    """Apply an EXIF orientation to (P, H, W, C)."""
    if undo:
        orientation = {6: 8, 8: 6}.get(orientation, orientation)
    turned = pages.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else pages
    turned = turned[:, ::-1] if orientation in (3, 4, 7, 8) else turned
    return turned[:, :, ::-1] if orientation in (2, 3, 6, 7) else turned


def check_size(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise ValueError(
            f"it has {pixels:,} pixels, over the limit of {limit:,}; "
            "raise --max-pixels (max_pixels in Python) to read it"
        )
