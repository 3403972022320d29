"""PNG, JPEG, WebP, BMP, AVIF and JPEG 2000: one grey or colour picture to a file."""

import struct
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from kmtorch.io import annotations, cicp, jpeg2000, png
from kmtorch.io.arrays import plain_mode
from kmtorch.io.picture import (
    Array,
    Metadata,
    Picture,
    check_size,
    to_pixels,
    to_stored,
    upright,
    widened_levels,
)
from kmtorch.libraries import needed

# Opened directly, since `Image.open` applies a process-wide pixel limit of its own.
_PLUGINS = {"PNG": "Png", "JPEG": "Jpeg", "WEBP": "WebP", "BMP": "Bmp", "AVIF": "Avif"}
JPEG_QUALITY = 97
AVIF_BITS = 12  # the most that it has
_DEEP_AVIF = "AVIF of over 8 bits"
_JPEG_SEGMENTS = (
    b"JFIF",
    b"JFXX",
    b"Exif",
    b"http://ns.adobe",
    b"ICC_",
    b"MPF",
    b"Photoshop",
    b"Adobe",
)


class _Jpeg(NamedTuple):
    comment: bytes | None
    resources: dict[int, bytes]


def _annotated(image: Image.Image) -> tuple[int, dict[str, Any], tuple[str, ...]]:
    """Return an image's orientation, its entries for `Metadata`, and what is lost."""
    info, tags = image.info, image.getexif()
    orientation = tags.get(annotations.ORIENTATION, 1)
    turned, lost = orientation in (5, 6, 7, 8), tuple[str, ...]()
    exif, xmp, dpi = info.get("exif"), info.get("xmp"), info.get("dpi")
    if not exif and "Raw profile type exif" in info:
        exif = tags.tobytes()
    if xmp:
        xmp, lost = annotations.fresh_xmp(xmp, turned)
    try:
        exif = exif and annotations.fresh_exif(exif, turned)
    except (KeyError, struct.error):
        exif, lost = None, (*lost, "its damaged EXIF")
    dpi = dpi[::-1] if dpi and turned else dpi
    return (
        orientation,
        {"icc": info.get("icc_profile"), "exif": exif, "xmp": xmp or None, "dpi": dpi},
        lost,
    )


def _jpeg_extras(image: Any) -> tuple[_Jpeg, tuple[str, ...]]:
    segments = [(name, body) for name, body in image.applist if name != "COM"]
    block = b"".join(body for _, body in segments if body.startswith(b"Photoshop"))
    lost = [f"its {name} data" for name, body in segments if not body.startswith(_JPEG_SEGMENTS)]
    lost += ["its further images"] * ("mp" in image.info)
    native = _Jpeg(image.info.get("comment"), annotations.photoshop_resources(block))
    return native, tuple(dict.fromkeys(lost))


def _avif_bits(data: bytes) -> int:
    flags = data[data.index(b"av1C") + 6]
    return 8 + 2 * bool(flags & 0x40) + 2 * bool(flags & 0x20)


def _picture(pages: Array, kind: str, white: int | None = None, **entries: Any) -> Picture:
    alpha = None
    if pages.shape[-1] in (2, 4) and entries.pop("has_alpha", True):
        pages, alpha = pages[..., :-1], pages[..., -1:]
        alpha = widened_levels(alpha, white) if white else alpha.copy()
    entries.pop("has_alpha", None)
    metadata = Metadata(alpha, white=white, **entries)
    return Picture(to_pixels(pages, white=white), kind, pages.dtype, metadata)


def read(path: Path, kind: str, max_pixels: int) -> Picture:
    if kind == "JPEG2000":
        return _read_jpeg2000(path, max_pixels)
    name, native, white = _PLUGINS[kind], None, None
    data = path.read_bytes() if kind in ("PNG", "AVIF") else b""
    with getattr(import_module(f"PIL.{name}ImagePlugin"), f"{name}ImageFile")(path) as image:
        check_size(image.width * image.height, max_pixels)
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save its frames as files or as a TIFF stack")
        image.load()
        if kind == "PNG" and (key := png.transparent_grey(data)) is not None:
            image.info["transparency"] = key
        plain = plain_mode(image)
        stored, (orientation, entries, lost) = np.asarray(plain), _annotated(image)
        if kind == "JPEG":
            native, more = _jpeg_extras(image)
            entries |= {"iptc": native.resources.get(annotations.IPTC), "native": native}
            entries["own"], lost = ("its comment",) * bool(native.comment), lost + more
    # Pillow cuts colour to 8 bits.
    if kind == "PNG":
        chunks, more = png.ancillary(data, orientation in (5, 6, 7, 8))
        texts = any(name.endswith(b"Xt") for name, _ in chunks)
        entries |= {"native": chunks, "own": ("its text",) * texts}
        if len(points := dict(chunks).get(b"cICP", b"")) > 1:
            entries["cicp"] = cicp.unusual(*points[:2])
        stored, lost = png.decode_deep(data) if data[24] == 16 else stored, lost + more
    elif kind == "AVIF":
        entries["cicp"] = cicp.of_avif(data)
        lost += ("its gain map",) * (b"tmap" in data[:64])
        if (bits := _avif_bits(data)) > 8:
            stored, white = needed("imagecodecs", _DEEP_AVIF).avif_decode(data), 2**bits - 1
    pages = upright(stored.reshape(1, *stored.shape[:2], -1), orientation)
    cmyk = plain.mode == "CMYK"
    return _picture(
        pages,
        kind,
        white,
        cmyk=cmyk,
        has_alpha=not cmyk,
        lost=lost,
        turned=orientation in range(2, 9),
        **entries,
    )


def _read_jpeg2000(path: Path, max_pixels: int) -> Picture:
    """Read a JPEG 2000 file, which satellites fill with counts in any number of bands and bits."""
    data = path.read_bytes()
    start = data.find(b"\xff\x4f\xff\x51")
    if start < 0:
        raise ValueError("it holds no code stream, or is truncated")
    right, bottom, left, top = struct.unpack_from(">4I", data, start + 8)
    check_size((right - left) * (bottom - top), max_pixels)
    if data.rfind(b"\xff\xd9") < start:
        raise ValueError("the file is truncated")
    boxes, depth = data[:start], data[start + 42]
    stored = needed("imagecodecs", "JPEG 2000").jpeg2k_decode(data, planar=False)
    pages, bits = stored.reshape(1, *stored.shape[:2], -1), depth % 128 + 1
    packed = depth < 128 and bits < 8 * stored.dtype.itemsize and b"pclr" not in boxes
    white, icc, colour = 2**bits - 1 if packed else None, None, boxes.find(b"colr")
    if colour > 0 and boxes[colour + 4] == 2:
        icc = boxes[colour + 7 : colour - 4 + int.from_bytes(boxes[colour - 4 : colour])]
    cmyk = colour > 0 and boxes[colour + 4] == 1 and boxes[colour + 10] == 12
    described = any(box in data for box in (b"uuid", b"xml ", b"asoc"))
    lost = ("its georeferencing or other metadata",) * described
    extras = {"icc": icc, "cmyk": cmyk, "lost": lost, "counts": bits > 8}
    return _picture(pages, "JPEG2000", white, has_alpha=b"cdef" in boxes and not cmyk, **extras)


def check_holds(kind: str, pixels: Tensor, metadata: Metadata) -> None:
    bands, alpha = pixels.shape[1], metadata.alpha is not None
    unfit = {
        f"{len(pixels)} pages": len(pixels) > 1,
        "CMYK": metadata.cmyk and kind != "JPEG",
        "alpha": alpha and kind in ("JPEG", "PNM"),
        "several alphas": metadata.alpha is not None and metadata.alpha.shape[-1] > 1,
        f"{bands} bands": bands not in (1, 3) and not metadata.cmyk and kind != "JPEG2000",
    }
    for what, fails in unfit.items():
        if fails:
            raise ValueError(f"{kind} cannot hold {what}; write a TIFF")


def encode(
    suffix: str, kind: str, pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata
) -> bytes:
    check_holds(kind, pixels, metadata)
    pages = to_stored(pixels, dtype, metadata.alpha, white=metadata.white)
    channels, bits = pages.shape[-1], metadata.white and metadata.white.bit_length()
    stored = np.ascontiguousarray(pages[0, ..., 0] if channels == 1 else pages[0])
    if kind == "PNG":
        return png.encode(pages[0], metadata)
    if kind == "JPEG2000":
        boxed = suffix not in (".j2k", ".j2c")
        return jpeg2000.encode(stored, bits, alpha=metadata.alpha is not None, boxed=boxed)
    if kind == "AVIF" and bits:
        codecs = needed("imagecodecs", _DEEP_AVIF)
        data = bytes(codecs.avif_encode(stored, 100, speed=8, bitspersample=bits))
    else:
        mode = "CMYK" if metadata.cmyk else ("L", "LA", "RGB", "RGBA")[channels - 1]
        image = Image.frombytes(mode, stored.shape[1::-1], stored.tobytes())
        data = _by_pillow(image, kind, metadata)
    return cicp.into_avif(data, metadata.cicp) if kind == "AVIF" and metadata.cicp else data


def _bmp_with_alpha(image: Image.Image) -> bytes:
    """Write a BMP with a version 4 header. Pillow's hides the alpha."""
    pixels, length = image.convert("RGBA").tobytes("raw", "BGRA", 0, -1), 108
    layout = struct.pack("<I2i2H2I16x", length, *image.size, 1, 32, 3, len(pixels))
    masks = struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    start = struct.pack("<2sI4xI", b"BM", 14 + length + len(pixels), 14 + length)
    return start + layout + masks + pixels


def _by_pillow(image: Image.Image, kind: str, metadata: Metadata) -> bytes:
    if kind == "BMP" and metadata.alpha is not None:
        return _bmp_with_alpha(image)
    options: dict[str, Any] = {"icc_profile": metadata.icc, "exif": metadata.exif}
    options |= {"xmp": metadata.xmp, "dpi": metadata.dpi}
    if kind == "JPEG":
        comment, resources = metadata.native or _Jpeg(None, {})
        resources = resources | ({annotations.IPTC: metadata.iptc} if metadata.iptc else {})
        options |= {"comment": comment, "extra": annotations.photoshop_segments(resources)}
    quality: dict[str, dict[str, Any]] = {
        "JPEG": {"quality": JPEG_QUALITY, "subsampling": 0},
        "WEBP": {"lossless": True, "exact": True},
        "AVIF": {"quality": 100, "subsampling": "4:4:4", "speed": 8},
    }
    options = {name: value for name, value in options.items() if value} | quality.get(kind, {})
    image.save(encoded := BytesIO(), kind, **options)
    return encoded.getvalue()
