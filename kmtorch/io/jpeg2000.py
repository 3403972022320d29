"""Writing JPEG 2000 so that it reads back as it was."""

import struct

import numpy as np

from kmtorch.io.picture import Array
from kmtorch.libraries import needed


def _with_opacity(data: bytes, channels: int) -> bytes:
    """Add the `cdef` box, which says that the last channel is no band."""
    start = data.index(b"jp2h") - 4
    end = start + int.from_bytes(data[start : start + 4])
    if b"cdef" in data[start:end]:
        return data
    uses = [(n, 0, n + 1) for n in range(channels - 1)] + [(channels - 1, 1, 0)]
    body = struct.pack(">H", channels) + b"".join(struct.pack(">3H", *use) for use in uses)
    box = struct.pack(">I4s", len(body) + 8, b"cdef") + body
    return (
        data[:start]
        + (end - start + len(box)).to_bytes(4)
        + data[start + 4 : end]
        + box
        + data[end:]
    )


def encode(stored: Array, bits: int | None, *, alpha: bool, boxed: bool) -> bytes:
    """Return the file for pixels (H, W) or (H, W, C), or without `boxed` a bare code stream."""
    if alpha and not boxed:
        raise ValueError("a bare JPEG 2000 code stream cannot hold alpha; write a .jp2")
    imagecodecs = needed("imagecodecs", "JPEG 2000")
    channels = stored.shape[2] if stored.ndim == 3 else 1
    if stored.dtype.itemsize > 2 and not bits:  # the codec has fewer bits than the type
        peak = max(int(stored.max()), -int(stored.min()))
        bits = max(17, peak.bit_length() + (stored.dtype.kind == "i"))
    space = {1: "GRAY", 3: "SRGB"}.get(channels - alpha, "UNSPECIFIED")
    form = "jp2" if boxed else "j2k"
    data = bytes(
        imagecodecs.jpeg2k_encode(
            stored,
            0,
            reversible=True,
            codecformat=form,
            colorspace=space,
            bitspersample=bits,
            planar=False,
        )
    )
    deep = stored.dtype.itemsize > 2
    if deep and not np.array_equal(imagecodecs.jpeg2k_decode(data, planar=False), stored):
        raise ValueError(f"JPEG 2000 cannot hold these counts of {bits} bits exactly; write a TIFF")
    return _with_opacity(data, channels) if alpha else data
