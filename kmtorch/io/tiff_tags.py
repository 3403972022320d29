"""Which of a TIFF page's tags are written back, and in what form."""

import struct
from typing import Any, NamedTuple

import tifffile

from kmtorch.io import annotations, gdal

Tag = tuple[int, int, int, Any, bool]  # code, type, count, value, and true for the first page only
XMP, IPTC, ICC, NO_DATA, PHOTOSHOP, GDAL = 700, 33723, 34675, 42113, 34377, 42112
GEO = (33550, 33922, 34264, 34735, 50844)
IMAGEJ = (50838, 50839)  # labels, tables and regions, by plane
# They describe the stored samples; the writer makes its own.
_STRUCTURAL = {
    *range(254, 260), 262, 266, 270, 273, *range(277, 285), 288, 289, 292, 293, 296, 305, 317, 320,
    *range(322, 326), *range(338, 342), 347, 400, *range(512, 522), *range(529, 533), 32997, 32998,
    ICC, XMP, IPTC, 40965,
}  # fmt: skip
# They point into the old file, or hold its pixels again.
_LOST = {
    330: "its overviews",
    34665: "its EXIF",
    34853: "its GPS position",
    37724: "its Photoshop layers",
    34412: "its LSM metadata",
    **dict.fromkeys(range(33628, 33632), "its MetaMorph metadata"),
}
_RATIONALS, _POINTERS = {5: "I", 10: "i"}, (13, 18)


class Tags(NamedTuple):
    kept: list[Tag]
    description: bytes
    software: bytes
    lost: list[str]


def raw(page: Any, code: int) -> bytes | None:
    if (tag := page.tags.get(code)) is None:
        return None
    page.parent.filehandle.seek(tag.valueoffset)
    size = struct.calcsize("=" + tifffile.TIFF.DATA_FORMATS[tag.dtype])
    return page.parent.filehandle.read(tag.count * size)


def _fresh(code: int, value: bytes) -> bytes:
    if code == PHOTOSHOP:
        return annotations.photoshop_block(annotations.photoshop_resources(value))
    return gdal.fresh(value) if code == GDAL else value


def of(page: Any) -> Tags:
    kept: list[Tag] = []
    lost = []
    for tag in page.tags:
        code, kind = tag.code, int(tag.dtype)
        if code in _LOST or kind in _POINTERS:
            lost.append(_LOST.get(code, f"its tag {code}"))
        elif code not in _STRUCTURAL and (value := _fresh(code, raw(page, code) or b"")):
            if kind in _RATIONALS:  # given as bytes, tifffile would count each one twice
                form = f"{page.parent.byteorder}{2 * tag.count}{_RATIONALS[kind]}"
                kept.append((code, kind, tag.count, struct.unpack(form, value), True))
            else:
                kept.append((code, kind, tag.count, value, True))
        elif code == GDAL:
            lost.append("its damaged GDAL metadata")
    description, software = ((raw(page, code) or b"").split(b"\0")[0] for code in (270, 305))
    return Tags(kept, description, software, lost)
