"""What Pillow does not do for PNG: 16-bit colour, and the chunks around the pixels."""

import struct
import zlib
from collections.abc import Iterator

import numpy as np
from PIL import Image

from kmtorch.io.picture import Array, Metadata

Chunk = tuple[bytes, bytes]
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = 0, 4, 2, 6  # of one to four channels
_UP = 2  # the filter that stores each byte less the one above it
_CHUNK_BYTES = 2**20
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
        yield kind, data[position + 8 : position + 8 + length]
        position += length + 12


def transparent_grey(data: bytes) -> int | None:
    """Return the transparent grey of a file of under 8 bits, widened as Pillow widens its pixels."""
    bits, colours = data[24:26]
    key = dict(_chunks(data)).get(b"tRNS") if colours == 0 and bits < 8 else None
    return int.from_bytes(key) * 255 // (2**bits - 1) if key else None


def ancillary(data: bytes, turned: bool) -> tuple[list[Chunk], tuple[str, ...]]:
    """Return the chunks to write back, and the names of those that depend on the old pixels."""
    kept, lost = [], []
    for kind, body in _chunks(data):
        if kind == b"pHYs":
            kept.append((kind, body[4:8] + body[:4] + body[8:] if turned else body))
        elif kind[:1].isupper() or kind in _REMADE or body.startswith((_XMP, *_RAW_EXIF)):
            continue
        elif kind in _KEPT or kind[3:].islower():  # the standard's mark of "safe to copy"
            kept.append((kind, body))
        else:
            lost.append(f"its {kind.decode('latin-1')} chunk")
    return kept, tuple(dict.fromkeys(lost))


def decode_deep(data: bytes) -> Array:
    """Return the pixels (H, W, C) of a 16-bit file, whose transparent colour becomes alpha."""
    width, height, _, colours, _, _, interlaced = struct.unpack_from(">2I5B", data, 16)
    chunks, channels = list(_chunks(data)), _COLOUR_TYPES.index(colours) + 1
    stream = b"".join(body for kind, body in chunks if kind == b"IDAT")

    def planes(mode: str, layout: str) -> Array:
        return np.asarray(Image.frombytes(mode, (width, height), stream, "zip", layout, interlaced))

    if channels < 3:  # Pillow has modes of two and of four bytes
        mode = ("LA", "RGBA")[channels - 1]
        pixels = planes(mode, mode).view(">u2").astype(np.uint16)
    else:  # it keeps each sample's high byte, which in the other byte order is the low one
        mode = ("RGB", "RGBA")[channels - 3]
        pixels = planes(mode, f"{mode};16B").astype(np.uint16) << 8 | planes(mode, f"{mode};16L")
    if len(key := dict(chunks).get(b"tRNS", b"")) == 2 * channels and channels % 2:
        opaque = (pixels != np.frombuffer(key, ">u2")).any(2)
        pixels = np.dstack([pixels, opaque * np.uint16(65535)])
    return pixels


def encode(stored: Array, metadata: Metadata) -> bytes:
    """Return the file for pixels (H, W, C) of 8 or 16 bits."""
    height, width, channels = stored.shape
    form = 8 * stored.itemsize, _COLOUR_TYPES[channels - 1], 0, 0, 0
    chunks: list[Chunk] = [(b"IHDR", struct.pack(">2I5B", width, height, *form))]
    chunks += metadata.native or []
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
    rows = np.ascontiguousarray(stored, stored.dtype.newbyteorder(">")).view(np.uint8)
    rows = np.diff(rows.reshape(height, -1), axis=0, prepend=np.uint8(0))
    stream = zlib.compress(np.insert(rows, 0, _UP, 1).tobytes(), 3)
    chunks += [(b"IDAT", stream[n : n + _CHUNK_BYTES]) for n in range(0, len(stream), _CHUNK_BYTES)]
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in [*chunks, (b"IEND", b"")]
    )
