"""FITS, through astropy. Rows stay in their stored order, so the WCS holds."""

import gzip
import math
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import __version__
from kmtorch.io.picture import Array, Metadata, Picture, check_size, to_pixels, to_stored

BLOCK = 2880
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


class _Source(NamedTuple):
    content: bytes  # the whole file, so that other extensions are written back as they were
    position: int
    dtype: np.dtype[Any]
    packed: bool  # integers with a scale of their own, read as floats


def _astropy() -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise ValueError('FITS needs astropy: pip install "kmtorch[fits]", or astropy') from None
    return fits


def _image_index(units: Any) -> int:
    """The first image, unless a later one is named SCI."""
    images = [i for i, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
    if not images:
        raise ValueError("it holds no image, or is truncated")
    return next((i for i in images if units[i].name == "SCI"), images[0])


def _offset(dtype: np.dtype[Any]) -> int:
    """The BZERO by which FITS stores integers of the other signedness."""
    return -128 if dtype.itemsize == 1 else 2 ** (8 * dtype.itemsize - 1)


def _flip_sign(array: Array) -> Array:
    native = array.astype(array.dtype.newbyteorder("="))
    size = native.dtype.itemsize
    flipped = native.view(f"u{size}") ^ np.array(1 << (8 * size - 1), f"u{size}")
    result: Array = flipped.view(f"{'u' if native.dtype.kind == 'i' else 'i'}{size}")
    return result


def read(path: Path, max_pixels: int) -> Picture:
    fits = _astropy()
    with fits.open(path, memmap=False, lazy_load_hdus=True) as units:
        for unit in units:
            if unit.is_image and unit.shape:
                check_size(math.prod(unit.shape), max_pixels)
    content = path.read_bytes()
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    with fits.open(BytesIO(content), do_not_scale_image_data=True) as units:
        index = _image_index(units)
        last = units.fileinfo(len(units) - 1)
        if len(content) <= last["datLoc"] + last["datSpan"] - BLOCK:
            raise ValueError("the file is truncated")
        header, raw = units[index].header, np.array(units[index].data)
    raw = raw.reshape(-1, *raw.shape[-2:], 1)
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    integer = raw.dtype.kind in "iu"
    packed, stored = False, raw
    if integer and (scale, zero) == (1, _offset(raw.dtype)):
        stored = _flip_sign(raw)
    elif (scale, zero) != (1, 0):
        packed, stored = integer, raw.astype(np.float64) * scale + zero
    pixels = to_pixels(stored)
    if integer and "BLANK" in header:
        pixels[torch.from_numpy(np.moveaxis(raw == header["BLANK"], -1, 1))] = torch.nan
    dtype = stored.dtype.newbyteorder("=")
    return Picture(pixels, "FITS", dtype, Metadata(native=_Source(content, index, dtype, packed)))


def _pack(values: Array, header: Any) -> tuple[Array, dict[str, Any]]:
    """Scaled integers again; the scale is widened if the sharper image no longer fits."""
    dtype = np.dtype({8: "u1", 16: "i2", 32: "i4", 64: "i8"}[header["BITPIX"]])
    least, most = np.iinfo(dtype).min + 1, np.iinfo(dtype).max
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    gaps = np.isnan(values)
    low, high = (values[~gaps].min(), values[~gaps].max()) if not gaps.all() else (zero, zero)
    if not all(least <= (value - zero) / scale <= most for value in (low, high)):
        scale = max(abs(scale), (high - low) / (most - least))
        zero = low - least * scale
    raw = np.where(gaps, least - 1, np.rint((values - zero) / scale).clip(least, most)).astype(
        dtype
    )
    return raw, {"BSCALE": scale, "BZERO": zero} | ({"BLANK": least - 1} if gaps.any() else {})


def _encode(
    pixels: Tensor, dtype: np.dtype[Any], blank: int | None
) -> tuple[Array, dict[str, Any]]:
    if dtype.kind == "f":
        return to_stored(pixels, np.promote_types(dtype, np.float32)), {}
    zero = _offset(dtype) if (dtype.kind == "u") != (dtype.itemsize == 1) else 0
    if blank is None and pixels.isnan().any():
        blank = np.iinfo(dtype).min - zero
    stored = to_stored(pixels, dtype, None, None if blank is None else blank + zero)
    cards = {} if blank is None else {"BLANK": blank}
    return (_flip_sign(stored), cards | {"BSCALE": 1, "BZERO": zero}) if zero else (stored, cards)


def write(path: Path, pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata, note: str) -> None:
    fits = _astropy()
    source: _Source | None = metadata.native
    if metadata.alpha is not None:
        raise ValueError("FITS cannot hold alpha; write a TIFF")
    if source:
        units = fits.open(BytesIO(source.content), do_not_scale_image_data=True)
    else:
        units = fits.HDUList([fits.PrimaryHDU()])
    index = source.position if source else 0
    old, same = units[index], source is not None and dtype == source.dtype
    if source and same and source.packed:
        raw, cards = _pack(to_stored(pixels, dtype), old.header)
    else:
        blank = old.header.get("BLANK") if same else None
        raw, cards = _encode(pixels, dtype, blank)
    raw = np.moveaxis(raw, -1, 1)
    raw = raw.reshape(old.shape) if source and raw.size == math.prod(old.shape) else raw.squeeze()

    header = old.header.copy()
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    # A tile-compressed image is written plain: compressing floats again would quantise them.
    unit = (fits.ImageHDU if index else fits.PrimaryHDU)(raw, header, do_not_scale_image_data=True)
    unit.header.update(cards)
    unit.header.add_history(f"kmtorch {__version__}: {note}")
    units[index] = unit
    buffer = BytesIO()
    units.writeto(buffer, output_verify="ignore", checksum="CHECKSUM" in old.header)
    content = buffer.getvalue()
    path.write_bytes(gzip.compress(content, 4) if path.suffix.lower() == ".gz" else content)
