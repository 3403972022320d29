"""What Pillow does not do for PNG: 16-bit colour, and the chunks around the pixels."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs

from kmtorch.io.picture import Array, Metadata

Chunk = tuple[bytes, bytes]
_HEADER = 33  # bytes of signature and IHDR
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"sCAL", b"tIME")
# Made anew by the writer, or of use only with the old palette and depth.
_REMADE = (b"iCCP", b"eXIf", b"pHYs", b"tRNS", b"bKGD", b"sBIT", b"hIST", b"sPLT", b"iDOT")
_XMP = b"XML:com.adobe.xmp\0"
_RAW_EXIF = b"Raw profile type exif", b"Raw profile type APP1"


def _chunks(data: bytes) -> Iterator[Chunk]:
    position = 8
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        if kind == b"IEND":
            return
        if kind[:1].islower():
            yield kind, data[position + 8 : position + 8 + length]
        position += length + 12


def transparent_grey(data: bytes) -> int | None:
    """Of a grey file of under 8 bits, among 256 levels. Pillow widens its pixels, but not this key."""
    bits, colours = data[24:26]
    key = dict(_chunks(data)).get(b"tRNS") if colours == 0 and bits < 8 else None
    return int.from_bytes(key) * 255 // (2**bits - 1) if key else None


def ancillary(data: bytes, turned: bool) -> tuple[list[Chunk], tuple[str, ...]]:
    """The chunks to write back, and the names of those that depend on the old pixels."""
    kept, lost = [], []
    for kind, body in _chunks(data):
        if kind == b"pHYs":
            kept.append((kind, body[4:8] + body[:4] + body[8:] if turned else body))
        elif kind in _REMADE or body.startswith((_XMP, *_RAW_EXIF)):
            continue
        elif kind in _KEPT or kind[3:].islower():  # the standard's mark of "safe to copy"
            kept.append((kind, body))
        else:
            lost.append(f"its {kind.decode('latin-1')} chunk")
    return kept, tuple(dict.fromkeys(lost))


def encode(stored: Array, metadata: Metadata) -> bytes:
    chunks: list[Chunk] = list(metadata.native or [])
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif.removeprefix(b"Exif\0\0")))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata.xmp))
    if metadata.cicp and metadata.native is None:
        chunks.append((b"cICP", bytes([*metadata.cicp, 0, 1])))  # RGB, over the full range
    if metadata.dpi and metadata.native is None:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / 0.0254) for d in metadata.dpi), 1)))
    extra = b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks
    )
    encoded = bytes(imagecodecs.png_encode(stored, level=3))
    return encoded[:_HEADER] + extra + encoded[_HEADER:]
