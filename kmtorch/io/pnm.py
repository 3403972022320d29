"""Netpbm's PBM, PGM and PPM, and PFM for floats. Pillow would cut their colour to 8 bits."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from kmtorch.io.picture import Array, Metadata, Picture, check_size, to_pixels, to_stored
from kmtorch.io.raster import check_holds

_COMMENT = rb"#[^\r\n]*"
_FIELD = re.compile(rb"(?:\s|%b)+([-+.\de]+)" % _COMMENT)


def _samples(body: bytes, dtype: str, count: int) -> Array:
    size = count * np.dtype(dtype).itemsize
    if len(body) < size:
        raise ValueError("the file is truncated")
    if body[size:].strip():
        raise ValueError("it holds more than one image; save them as files or as a TIFF stack")
    return np.frombuffer(body, dtype, count)


def read(path: Path, max_pixels: int) -> Picture:
    data, fields, at = path.read_bytes(), list[bytes](), 2
    form = chr(data[1])
    while len(fields) < (2 if form in "14" else 3):
        if not (match := _FIELD.match(data, at)):
            raise ValueError("its header is damaged")
        fields, at = [*fields, match[1]], match.end()
    width, height, bands = int(fields[0]), int(fields[1]), 3 if form in "36F" else 1
    check_size(width * height, max_pixels)
    body, count, white = data[at + 1 :], width * height * bands, None
    if form in "fF":  # the scale's sign is the byte order, and the first row is the lowest
        stored = _samples(body, "<f4" if float(fields[2]) < 0 else ">f4", count)
        stored = stored.reshape(height, -1)[::-1].astype("f4")
    elif form == "4":
        packed = _samples(body, "u1", -(-width // 8) * height).reshape(height, -1)
        stored = (1 - np.unpackbits(packed, 1, width)) * np.uint8(255)
    else:
        white = 1 if form == "1" else int(fields[2])
        if not 0 < white < 65536:
            raise ValueError(f"its largest value is {white}, and must be from 1 to 65535")
        dtype = "u1" if white < 256 else "u2"
        if form in "56":
            stored = _samples(body, f">{dtype}", count).astype(dtype)
        else:
            words = re.findall(rb"\d" if form == "1" else rb"\d+", re.sub(_COMMENT, b"", body))
            stored = _samples(np.array(words).astype(dtype).tobytes(), dtype, count)
        if form == "1":
            stored, white = (1 - stored) * np.uint8(255), None
    pages = stored.reshape(1, height, width, bands)
    comments = b"".join(line + b"\n" for line in re.findall(_COMMENT, data[:at]))
    own = ("its comments",) * bool(comments)
    white = None if white in (255, 65535) else white
    metadata = Metadata(counts=pages.dtype == "u2", white=white, native=comments, own=own)
    return Picture(to_pixels(pages, white=white), "PNM", pages.dtype, metadata)


def encode(pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata) -> bytes:
    check_holds("PNM", pixels, metadata)
    stored = to_stored(pixels, dtype, white=metadata.white)[0]
    height, width, bands = stored.shape
    if dtype.kind == "f":
        form, last, body = b"fF", -1, stored[::-1].astype("<f4")
    else:
        form, last = b"56", metadata.white or np.iinfo(dtype).max
        body = stored.astype(dtype.newbyteorder(">"))
    comments = b"" if dtype.kind == "f" else metadata.native or b""
    header = b"P%c\n%b%d %d\n%d\n" % (form[bands > 1], comments, width, height, last)
    return header + body.tobytes()
