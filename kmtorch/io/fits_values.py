"""How FITS stores a value: signed integers with an offset, a scale and a blank, or floats."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kmtorch.io.picture import Array, to_stored

Cards = dict[str, Any]
STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


class Decoded(NamedTuple):
    stored: Array
    gaps: Array | None
    packed: bool  # integers with a scale of their own, read as floats


def _offset(dtype: np.dtype[Any]) -> int:
    """Return the BZERO by which FITS stores integers of the other signedness."""
    return -128 if dtype.itemsize == 1 else 2 ** (8 * dtype.itemsize - 1)


def _flip_sign(array: Array) -> Array:
    native = array.astype(array.dtype.newbyteorder("="))
    size = native.dtype.itemsize
    flipped = native.view(f"u{size}") ^ np.array(1 << (8 * size - 1), f"u{size}")
    result: Array = flipped.view(f"{'u' if native.dtype.kind == 'i' else 'i'}{size}")
    return result


def decode(raw: Array, header: Any) -> Decoded:
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    integer = raw.dtype.kind in "iu"
    gaps = raw == header["BLANK"] if integer and "BLANK" in header else None
    if integer and (scale, zero) == (1, _offset(raw.dtype)):
        return Decoded(_flip_sign(raw), gaps, False)
    if (scale, zero) != (1, 0):
        return Decoded(raw.astype(np.float64) * scale + zero, gaps, integer)
    return Decoded(raw.astype(raw.dtype.newbyteorder("=")), gaps, False)


def pack(pixels: Tensor, bits: int, old: Any) -> tuple[Array, Cards]:
    """Return scaled integers and their cards. The scale of the header `old` stays if they fit it."""
    values, dtype = to_stored(pixels, np.dtype("f8")), np.dtype(f"{'iu'[bits == 8]}{bits // 8}")
    # The largest 64-bit integers have no float of their own.
    least, most = max(np.iinfo(dtype).min, -(2**52)) + 1, min(np.iinfo(dtype).max, 2**52)
    scale, zero = old.get("BSCALE", 0), old.get("BZERO", 0)
    scale = scale or int("BZERO" in old)
    gaps = ~np.isfinite(values)
    low, high = (values[~gaps].min(), values[~gaps].max()) if not gaps.all() else (zero, zero)
    if not scale or not all(least <= (value - zero) / scale <= most for value in (low, high)):
        scale = max(abs(scale), (high - low) / (most - least)) or 1
        zero = low - least * scale
    raw = np.where(gaps, least - 1, np.rint((values - zero) / scale).clip(least, most))
    cards = {"BSCALE": scale, "BZERO": zero} | ({"BLANK": least - 1} if gaps.any() else {})
    return raw.astype(dtype), cards


def encode(pixels: Tensor, dtype: np.dtype[Any], blank: int | None) -> tuple[Array, Cards]:
    if dtype.kind == "f":
        return to_stored(pixels, np.promote_types(dtype, np.float32)), {}
    zero = _offset(dtype) if (dtype.kind == "u") != (dtype.itemsize == 1) else 0
    if blank is None and pixels.isnan().any():
        blank = np.iinfo(dtype).min - zero
    stored = to_stored(pixels, dtype, None, None if blank is None else blank + zero)
    cards = {} if blank is None else {"BLANK": blank}
    return (_flip_sign(stored), cards | {"BSCALE": 1, "BZERO": zero}) if zero else (stored, cards)
