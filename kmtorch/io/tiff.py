"""TIFF and GeoTIFF."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from torch import Tensor

from kmtorch.io.picture import Array, Metadata, Picture, check_size, to_pixels, to_stored, upright

_ORIENTATION, _DESCRIPTION, _ICC, _NO_DATA = 274, 270, 34675, 42113
# Tags that describe the stored samples or point into the file; the writer makes its own.
_STRUCTURAL = {
    *range(254, 260), 262, 266, 270, 273, *range(277, 285), 296, 305, 317, 320, *range(322, 326),
    330, *range(338, 342), 347, 400, 513, 514, *range(529, 533), 32997, 32998, 34665, _ICC, 34853,
    40965,
}  # fmt: skip
_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, deflate, PackBits, LZMA, zstd
_DEFLATE, _WHITE_IS_ZERO, _PALETTE, _CMYK, _YCBCR = 8, 0, 3, 5, 6


@dataclass(frozen=True)
class _Layout:
    byteorder: Any
    options: dict[str, Any]  # for `TiffWriter.write`
    pages: list[dict[str, Any]]  # each page's own
    order: list[int]  # where each stored sample stands among the colours, then the alphas
    orientation: int
    missing: float | None
    dtype: np.dtype[Any]


def _check_whole(file: tifffile.TiffFile, pages: list[Any]) -> None:
    """tifffile only logs a broken chain of pages, and would return those before the break."""
    handle = file.filehandle
    ends = (o + n for p in pages for o, n in zip(p.dataoffsets, p.databytecounts, strict=True))
    if not pages or max(ends) > handle.size:
        raise ValueError("the file is truncated")
    handle.seek(file.pages.next_page_offset or 0)
    if struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))[0]:
        raise ValueError("the file is truncated")


def _page_options(page: Any) -> dict[str, Any]:
    tags = [tag.astuple()[:4] for tag in page.tags if tag.code not in _STRUCTURAL]
    texts = {"description": page.description, "software": page.software}
    return {"extratags": tags} | {key: text.encode() for key, text in texts.items() if text}


def read(path: Path, max_pixels: int) -> Picture:
    with tifffile.TiffFile(path) as file:
        every: list[Any] = [page.aspage() for page in file.pages]
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        check_size(sum(math.prod(page.shaped[1:4]) for page in pages), max_pixels)
        _check_whole(file, every)
        first = pages[0]
        if any((page.shaped, page.dtype) != (first.shaped, first.dtype) for page in pages):
            raise ValueError("its pages differ in size or depth; save them as separate files")
        stored = np.stack([np.moveaxis(p.asarray().reshape(p.shaped), 0, -1) for p in pages])
        stored = stored.reshape(-1, *first.shaped[2:4], first.samplesperpixel)
        photometric, orientation = first.photometric, int(first.tags.valueof(_ORIENTATION, 1))
        if stored.dtype.kind == "b":
            stored = stored * np.uint8(255)
        if stored.dtype.kind not in "iuf":
            raise ValueError(f"its samples are {stored.dtype}, not integers or floats")
        if photometric == _PALETTE:
            stored = first.colormap.T[stored[..., 0]]
        elif photometric == _WHITE_IS_ZERO and stored.dtype.kind == "u":
            stored = ~stored
        photometric = {_WHITE_IS_ZERO: 1, _PALETTE: 2, _YCBCR: 2}.get(photometric, photometric)

        samples, extras = stored.shape[-1], first.extrasamples
        alphas = [samples - len(extras) + i for i, use in enumerate(extras) if use]
        colours = [sample for sample in range(samples) if sample not in alphas]
        text = first.tags.valueof(_NO_DATA)
        missing = None if text is None else float(text.strip())
        options = {
            "photometric": photometric,
            "planarconfig": first.planarconfig if samples > 1 else None,
            "extrasamples": extras or None,
            "compression": first.compression if first.compression in _LOSSLESS else _DEFLATE,
            "tile": (first.tilelength, first.tilewidth) if first.is_tiled else None,
            "resolution": first.resolution,
            "resolutionunit": first.resolutionunit,
        }
        order = np.argsort(colours + alphas).tolist()
        own = [_page_options(page) for page in pages]
        layout = _Layout(file.byteorder, options, own, order, orientation, missing, stored.dtype)
        icc = first.tags.valueof(_ICC)
    stored = upright(stored, orientation)
    alpha = stored[..., alphas] if alphas else None
    metadata = Metadata(alpha, photometric == _CMYK, icc, native=layout)
    pixels = to_pixels(stored[..., colours] if alphas else stored, missing)
    return Picture(pixels, "TIFF", stored.dtype, metadata)


def _plain_layout(pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata) -> _Layout:
    colours, alphas = pixels.shape[1], 0 if metadata.alpha is None else metadata.alpha.shape[-1]
    photometric, named = (_CMYK, 4) if metadata.cmyk else (2, 3) if colours == 3 else (1, 1)
    options = {
        "photometric": photometric,
        "planarconfig": 1 if colours + alphas > 1 else None,
        "extrasamples": [0] * (colours - named) + [2] * alphas or None,
        "compression": _DEFLATE,
        "resolution": metadata.dpi,
    }
    return _Layout(None, options, [], list(range(colours + alphas)), 1, None, dtype)


def write(path: Path, pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata) -> None:
    layout: _Layout = metadata.native or _plain_layout(pixels, dtype, metadata)
    missing = layout.missing
    limits = np.iinfo(dtype) if dtype.kind in "iu" else None
    if missing is not None and limits and not limits.min <= missing <= limits.max:
        if pixels.isnan().any():
            raise ValueError(f"{dtype} cannot hold the no-data value {missing}")
        missing = None
    stored: Array = to_stored(pixels, dtype, metadata.alpha, missing)
    if layout.order != sorted(layout.order):
        stored = stored[..., layout.order]
    stored = upright(stored, layout.orientation, undo=True)
    # ImageJ, OME and tifffile describe the stack's shape and type there.
    described = len(stored) == len(layout.pages) and dtype == layout.dtype
    with tifffile.TiffWriter(
        path, byteorder=layout.byteorder, bigtiff=stored.nbytes > 2**31
    ) as out:
        for index, page in enumerate(stored):
            own = dict(layout.pages[min(index, len(layout.pages) - 1)]) if layout.pages else {}
            if not described and own.get("description", b"").startswith((b"{", b"<", b"ImageJ")):
                del own["description"]
            if page.shape[-1] == 1:
                page = page[..., 0]
            elif layout.options["planarconfig"] == 2:
                page = np.moveaxis(page, -1, 0)
            out.write(page, metadata=None, iccprofile=metadata.icc, **layout.options, **own)
