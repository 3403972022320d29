"""Reading TIFF, with GeoTIFF and the stacks of ImageJ and OME."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from torch import Tensor

from kmtorch.io import annotations, arrays, ome, pixel_sizes, tiff_stacks, tiff_tags
from kmtorch.io import tiff_colours as colours
from kmtorch.io.picture import (
    Array,
    Metadata,
    Picture,
    check_size,
    to_pixels,
    upright,
    widened_levels,
)
from kmtorch.io.transfer import profile_is_curved
from kmtorch.libraries import needed

_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, deflate, PackBits, LZMA, zstd
DEFLATE, ASSOCIATED = 8, 1
OPAQUE = 0.05  # of the pixels at least, under a real alpha
COREL_ALPHA = 999  # libtiff reads it as an alpha too


@dataclass(frozen=True)
class Layout:
    """How the source was stored, for the writer."""

    options: dict[str, Any]  # for `TiffWriter.write`
    order: list[int]  # where each stored sample stands among the colours, then the alphas
    dtype: np.dtype[Any]
    axes: dict[str, int]  # among the pages
    tags: tuple[tiff_tags.Tags, ...] = ()  # of each directory
    byteorder: Any = None
    orientation: int = 1
    missing: float | None = None
    premultiplied: bool = False
    masks: Array | None = None  # (P, H, W), as stored


def _check_whole(file: tifffile.TiffFile, pages: list[Any]) -> None:
    """Refuse a truncated file. tifffile would only log it, and return the pages before the break."""
    handle = file.filehandle
    ends = (o + n for p in pages for o, n in zip(p.dataoffsets, p.databytecounts, strict=True))
    if not pages or max(ends) > handle.size:
        raise ValueError("the file is truncated")
    handle.seek(file.pages.next_page_offset or 0)
    if struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))[0]:
        raise ValueError("the file is truncated")


def _is_subsampled(page: Any) -> bool:
    return colours.needs_ycbcr(page) and tuple(page.subsampling or (2, 2)) != (1, 1)


def _planes(file: Any, pages: list[Any], max_pixels: int) -> Array:
    """Return the samples (P, H, W, S). One directory may stand for a whole stack of planes."""
    first, series = pages[0], file.series[0]
    per_page = math.prod(first.shaped)
    count = series.size // per_page if series.is_truncated and len(pages) == 1 else len(pages)
    if file.is_imagej and count < int(file.imagej_metadata.get("images", 1)) > first.shaped[0]:
        raise ValueError(f"it is truncated, with {file.imagej_metadata['images']} planes announced")
    check_size(count * math.prod(first.shaped[1:4]), max_pixels)
    if any((page.shaped, page.dtype) != (first.shaped, first.dtype) for page in pages):
        raise ValueError("its pages differ in size or depth; save them as separate files")
    if _is_subsampled(first):  # only libtiff reads that, into RGBA
        data = Path(file.filehandle.path).read_bytes()
        decode = needed("imagecodecs", "a TIFF with subsampled colour").tiff_decode
        return np.stack([decode(data, p.index, asrgb=True)[..., :3] for p in pages])
    stored = series.asarray() if count > len(pages) else np.stack([p.asarray() for p in pages])
    stored = np.moveaxis(stored.reshape(count, *first.shaped), 1, -1)
    return stored.reshape(-1, *first.shaped[2:4], first.samplesperpixel)


def _levels(stored: Array, page: Any, measured: bool) -> tuple[Array, int, int | None]:
    """Return the samples as grey, RGB, CMYK or Lab, which of those it is, and a packed white."""
    photometric, bits = int(page.photometric), page.bitspersample
    stored = stored.view(np.uint8) if stored.dtype == bool else stored
    packed = isinstance(bits, int) and stored.dtype.kind == "u" and bits < 8 * stored.dtype.itemsize
    white = 2**bits - 1 if packed else None
    if photometric == colours.PALETTE and not measured:
        table = page.colormap.T.astype(np.uint16)
        table = table * 257 if table.max() < 256 else table  # some writers fill it with 8 bits
        rest = widened_levels(stored[..., 1:].astype(np.uint16), 2**bits - 1)
        return np.concatenate([table[stored[..., 0]], rest], -1), colours.RGB, None
    if white and bits < 8:  # a restoration needs more levels
        stored, white = widened_levels(stored, white), None
    if colours.needs_ycbcr(page) and not _is_subsampled(page):
        stored = np.concatenate([colours.from_ycbcr(stored[..., :3], page), stored[..., 3:]], -1)
    if photometric in (colours.YCBCR, colours.MASK):
        photometric = colours.RGB if stored.shape[-1] >= 3 else colours.GREY
    return stored, photometric, white


def is_lab(photometric: int, bands: int) -> bool:
    return photometric in (colours.CIELAB, colours.ICCLAB) and bands == 3


def opacity(alpha: Array) -> Tensor:
    """Return the alpha (P, 1, H, W), but 1 where nothing shows, so that it can divide."""
    share = arrays.to_floats(alpha[:, None, :, :, 0])
    return share.where(share > 0, 1)


def _extra_samples(page: Any, samples: int, photometric: int) -> list[int]:
    """Return the use of each extra sample. One that is left out or unknown is a band."""
    named = {colours.RGB: 3, colours.CMYK: 4, colours.CIELAB: 3, colours.ICCLAB: 3}.get(
        photometric, 1
    )
    uses = [{1: 1, 2: 2, COREL_ALPHA: 2}.get(int(use), 0) for use in np.ravel(page.extrasamples)]
    count = max(0, samples - named)
    return ([0] * count + uses)[-count:] if count else []


def _full_pages(every: list[Any]) -> list[Any]:
    """Return the pages at full size. A page may be only the thumbnail of an image in its SubIFD."""
    pages = []
    for page in (page for page in every if not page.is_mask):
        inner = [own.aspage() for own in page.pages or ()]
        pages.append(max([page, *inner], key=lambda own: own.imagewidth * own.imagelength))
    return [page for page in pages if not page.is_reduced] or pages or every


def _options(page: Any, photometric: int, samples: int) -> dict[str, Any]:
    return {
        "photometric": photometric,
        "colormap": page.colormap if photometric == colours.PALETTE else None,
        "planarconfig": page.planarconfig if samples > 1 else None,
        "extrasamples": _extra_samples(page, samples, photometric) or None,
        "compression": page.compression if page.compression in _LOSSLESS else DEFLATE,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "resolution": page.tags.valueof(282) and (page.tags.valueof(282), page.tags.valueof(283)),
        "resolutionunit": page.resolutionunit,
    }


def _annotated(file: Any, page: Any, tags: tuple[tiff_tags.Tags, ...]) -> dict[str, Any]:
    """Return a page's entries for `Metadata`."""
    xmp, gone = annotations.fresh_xmp(tiff_tags.raw(page, tiff_tags.XMP) or b"", False)
    lost = [*gone, *(text for own in tags for text in own.lost)]
    lost += ["its overviews"] * any(page.aspage().is_reduced for page in file.pages)
    codes, text = {tag[0] for tag in tags[0].kept}, tags[0].description
    own = ["its georeferencing"] * bool(codes & set(tiff_tags.GEO))
    own += ["its description"] * bool(text and not tiff_stacks.shaped_entries(text))
    own += ["its TIFF tags"] * bool(codes - {*tiff_tags.GEO, annotations.ORIENTATION})
    per_inch = {2: 1, 3: 2.54}.get(page.resolutionunit) if 282 in page.tags else None
    return {
        "icc": tiff_tags.raw(page, tiff_tags.ICC),
        "xmp": xmp or None,
        "iptc": tiff_tags.raw(page, tiff_tags.IPTC),
        "dpi": per_inch and tuple(per_inch * dots for dots in page.resolution),
        "pixel_size": pixel_sizes.of_tiff(file, page),
        "own": tuple(own),
        "lost": tuple(dict.fromkeys(lost)),
    }


def _alone(tags: tiff_tags.Tags, name: str) -> tiff_tags.Tags:
    if not ome.is_ome(tags.description):
        return tags
    text, linked = ome.alone(tags.description, name)
    return tags._replace(description=text, lost=tags.lost + [ome.LINKS] * linked)


def _is_band(values: Array) -> bool:
    """Tell whether a map's sample that is marked as alpha is a band: it is hardly anywhere opaque."""
    shares = arrays.to_floats(values)
    return bool(
        (shares == 1).float().mean() < OPAQUE
        and ((shares > 0) & (shares != 1)).float().mean() > 0.5
        and shares.std() > 0
    )


def _renamed(found: dict[str, int], axes: str | None) -> dict[str, int]:
    if axes is None:
        return found
    letters, lengths = [a for a in axes if a not in "YXS"], [n for n in found.values() if n > 1]
    if len(letters) != len(lengths):
        raise ValueError(f"the axes {axes} do not fit its pages, which are {found or 'one'}")
    return dict(zip(letters, lengths, strict=True))


def read(path: Path, max_pixels: int, axes: str | None) -> Picture:
    # An OME set's other files are inputs of their own.
    with tifffile.TiffFile(path, _multifile=False) as file:
        every: list[Any] = [page.aspage() for page in file.pages]
        pages = _full_pages(every)
        _check_whole(file, [*every, *pages])
        first = pages[0]
        for page in (every[0], first):
            colours.check_readable(page)
        raw = _planes(file, pages, max_pixels)
        named = _renamed(tiff_stacks.page_names(file, pages, len(raw)), axes)
        masks = [p.asarray() for p in every if p.is_mask and p.shape == raw.shape[1:3]]
        masked = np.stack(masks) != 0 if len(masks) == len(raw) and first is not every[-1] else None
        # A microscope's palette only tints its counts.
        stored, photometric, white = _levels(raw, first, file.is_imagej or file.is_ome)
        tags = tuple(_alone(tiff_tags.of(page), path.name) for page in pages)
        entries = _annotated(file, first, tags)
        options = _options(first, photometric, stored.shape[-1])
        mapped, developed = first.is_geotiff, entries["icc"] and profile_is_curved(entries["icc"])
        counts = (
            file.is_imagej or file.is_ome or mapped or (raw.dtype.itemsize > 1 and not developed)
        )
        text, extras = first.tags.valueof(tiff_tags.NO_DATA), options["extrasamples"] or []
        orientation, byteorder = int(first.tags.valueof(annotations.ORIENTATION, 1)), file.byteorder

    missing, samples = None if text is None else float(text.strip()), stored.shape[-1]
    alphas = [samples - len(extras) + i for i, use in enumerate(extras) if use]
    if mapped and ASSOCIATED not in extras:  # GDAL marks a fourth band so by default
        alphas = [sample for sample in alphas if not _is_band(stored[..., sample])]
    bands = [sample for sample in range(samples) if sample not in alphas]
    stored = upright(stored, orientation)
    alpha = stored[..., alphas] if alphas else None
    alpha = widened_levels(alpha, white) if white and alpha is not None else alpha
    if lab := is_lab(photometric, len(bands)):
        pixels = colours.from_lab(np.ascontiguousarray(stored[..., bands]), photometric)
    else:
        pixels = to_pixels(stored[..., bands] if alphas else stored, None, white)
    if missing is not None:  # of the samples as they were stored, before any palette
        with np.errstate(over="ignore"):
            gaps = upright(raw, orientation) == missing
        gaps = gaps[..., bands] if gaps.shape[-1] == samples else gaps[..., :1]
        pixels.masked_fill_(torch.from_numpy(gaps.copy()).movedim(-1, 1), torch.nan)
    if photometric == colours.WHITE_IS_ZERO:
        pixels = colours.inverted(pixels, stored.dtype)
    if premultiplied := ASSOCIATED in extras and alpha is not None and not lab:
        pixels /= opacity(alpha)  # type: ignore[arg-type]

    order = np.argsort(bands + alphas).tolist()
    layout = Layout(
        options,
        order,
        stored.dtype,
        named,
        tags,
        byteorder,
        orientation,
        missing,
        premultiplied,
        masked,
    )
    valid = None
    if masked is not None:
        valid = torch.from_numpy(upright(masked[..., None], orientation).copy()).movedim(-1, 1)
        entries["own"] += ("its mask",)
    if lab:  # the profile is Lab's, and the pixels are sRGB
        options["iccprofile"], entries["icc"] = entries["icc"], None
    cmyk, counts = photometric == colours.CMYK and len(bands) == 4, counts and not lab
    counts = counts and raw.dtype == stored.dtype
    metadata = Metadata(alpha, valid, cmyk, counts, white=white, native=layout, **entries)
    return Picture(pixels, "TIFF", stored.dtype, metadata, named)
