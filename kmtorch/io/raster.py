"""PNG, JPEG, WebP and BMP."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from kmtorch.arrays import plain_mode
from kmtorch.io.picture import Array, Metadata, Picture, check_size, to_pixels, upright

# Opened directly, since `Image.open` applies a process-wide pixel limit of its own.
_OPENERS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
JPEG_QUALITY = 97
_PNG_HEADER = 33  # bytes of signature and IHDR
_PNG_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs", b"tEXt", b"zTXt", b"iTXt", b"tIME")


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 8
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        if kind in _PNG_KEPT:
            yield kind, data[position + 8 : position + 8 + length]
        position += length + 12


def _upright_xmp(xmp: bytes) -> bytes:
    """XMP may repeat the orientation, which a viewer would then apply a second time."""
    for code in b"2345678":
        for form in (b'tiff:Orientation="%c', b"<tiff:Orientation>%c"):
            xmp = xmp.replace(form % code, form % ord("1"))
    return xmp


def read(path: Path, kind: str, max_pixels: int) -> Picture:
    with _OPENERS[kind](path) as image:
        check_size(image.width * image.height, max_pixels)
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save its frames as files or as a TIFF stack")
        image.load()
        plain = plain_mode(image)
        stored, info, exif = np.asarray(plain), image.info, image.getexif()
    native: Any = {key: info[key] for key in ("xmp", "comment") if info.get(key)}
    if kind == "PNG":
        data = path.read_bytes()
        native = [(name, _upright_xmp(body)) for name, body in _png_chunks(data)]
        if data[24] == 16:  # Pillow cuts 16-bit colour to 8 bits
            stored = imagecodecs.png_decode(data)
    elif "xmp" in native:
        native["xmp"] = _upright_xmp(native["xmp"])

    orientation, exif_bytes = exif.get(ExifTags.Base.Orientation, 1), info.get("exif")
    dpi = info.get("dpi")
    if orientation != 1:
        exif[ExifTags.Base.Orientation] = 1
        exif_bytes = exif.tobytes()
        dpi = dpi[::-1] if dpi and orientation in (5, 6, 7, 8) else dpi
    pages = upright(stored.reshape(1, *stored.shape[:2], -1), orientation)
    cmyk, alpha = plain.mode == "CMYK", None
    if pages.shape[-1] in (2, 4) and not cmyk:
        pages, alpha = pages[..., :-1], pages[..., -1:].copy()
    metadata = Metadata(alpha, cmyk, info.get("icc_profile"), exif_bytes, dpi, native)
    return Picture(to_pixels(pages), kind, pages.dtype, metadata)


def _encode_png(stored: Array, metadata: Metadata) -> bytes:
    chunks = list(metadata.native or [])
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif.removeprefix(b"Exif\0\0")))
    if metadata.dpi and metadata.native is None:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / 0.0254) for d in metadata.dpi), 1)))
    extra = b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks
    )
    encoded = bytes(imagecodecs.png_encode(stored, level=3))
    return encoded[:_PNG_HEADER] + extra + encoded[_PNG_HEADER:]


def write(path: Path, kind: str, pages: Array, metadata: Metadata) -> None:
    channels, alpha = pages.shape[-1], metadata.alpha is not None
    unfit = {
        f"{len(pages)} pages": len(pages) > 1,
        "CMYK": metadata.cmyk and kind != "JPEG",
        "alpha": alpha and kind == "JPEG",
        f"{channels - alpha} bands": channels - alpha not in (1, 3) and not metadata.cmyk,
    }
    for what, fails in unfit.items():
        if fails:
            raise ValueError(f"{kind} cannot hold {what}; write a TIFF")
    stored = np.ascontiguousarray(pages[0, ..., 0] if channels == 1 else pages[0])
    if kind == "PNG":
        path.write_bytes(_encode_png(stored, metadata))
        return
    mode = "CMYK" if metadata.cmyk else ("L", "LA", "RGB", "RGBA")[channels - 1]
    image = Image.frombytes(mode, stored.shape[1::-1], stored.tobytes())
    if kind == "BMP" and alpha:  # Pillow's header would not declare the alpha channel
        path.write_bytes(imagecodecs.bmp_encode(np.asarray(image.convert("RGBA"))))
        return
    options = {"icc_profile": metadata.icc, "exif": metadata.exif, "dpi": metadata.dpi}
    options = {key: value for key, value in options.items() if value} | (metadata.native or {})
    quality: dict[str, Any] = {"quality": JPEG_QUALITY, "subsampling": 0}
    if kind == "WEBP":
        quality = {"lossless": True, "exact": True}
    image.save(path, kind, **options, **quality)
