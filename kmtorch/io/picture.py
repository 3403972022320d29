"""What a file's content looks like in memory, whatever its format."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from kmtorch import arrays

Array = NDArray[Any]


class FileError(ValueError):
    """A file that cannot be read or written; the message names it and the cause."""


def cause(error: BaseException) -> str:
    """An error as one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


@contextmanager
def blaming(path: Path, action: str) -> Iterator[None]:
    """Decoders raise errors of every kind on a damaged file, so all are caught."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{path}: cannot {action}: {cause(error)}") from error


@dataclass(frozen=True)
class Metadata:
    """What is written back. `native` is its own format's, and no other writer reads it."""

    alpha: Array | None = None  # (P, H, W, A), as stored
    cmyk: bool = False
    icc: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    native: Any = None


@dataclass(frozen=True, eq=False)
class Picture:
    """`pixels` is (pages, C, H, W), upright, without alpha, and NaN where there is no data.

    Integers are divided by their type's largest value; floats keep their units.
    """

    pixels: Tensor
    format: str  # PNG, JPEG, WEBP, BMP, TIFF, FITS, SER, AVI, MP4 or MOV
    dtype: np.dtype[Any]  # as stored
    _metadata: Metadata = field(repr=False)


def to_pixels(stored: Array, missing: float | None = None) -> Tensor:
    """(P, H, W, C) as stored -> (P, C, H, W)."""
    planes = np.moveaxis(stored, -1, 1)
    pixels = arrays.to_floats(planes)
    if missing is not None:
        with np.errstate(over="ignore"):
            pixels.numpy()[planes == missing] = np.nan
    return pixels


def to_stored(
    pixels: Tensor, dtype: np.dtype[Any], alpha: Array | None = None, missing: float | None = None
) -> Array:
    """The inverse of `to_pixels`, with alpha as the last channels."""
    stored = arrays.from_floats(pixels.movedim(1, -1), dtype)
    if missing is not None:
        if dtype.kind in "iu":  # a restored pixel must not turn into a gap
            stored[stored == missing] = missing + (1 if missing < np.iinfo(dtype).max else -1)
        stored[pixels.isnan().movedim(1, -1).cpu().numpy()] = missing
    if alpha is None:
        return stored
    if alpha.dtype.newbyteorder("=") != dtype:
        alpha = arrays.from_floats(arrays.to_floats(alpha), dtype)
    return np.concatenate([stored, alpha], -1)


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
