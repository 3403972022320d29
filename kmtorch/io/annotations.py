"""EXIF, XMP and IPTC, without what describes only the old pixels."""

import struct
from collections.abc import Iterator
from xml.dom import expatbuilder
from xml.parsers.expat import ExpatError

_EXIF_MARK, _PHOTOSHOP_MARK = b"Exif\0\0", b"Photoshop 3.0\0"
ORIENTATION, _EXIF_DIRECTORY, _THUMBNAIL, _THUMBNAIL_BYTES = 274, 34665, 513, 514
# Tags that come in pairs for the two axes: sizes and resolutions.
_PAIRS = (256, 257), (282, 283), (40962, 40963), (41486, 41487)
IPTC, _PHOTOSHOP_THUMBNAILS = 0x0404, (0x0409, 0x040C)

# XMP prefixes and properties that describe further images in the file.
_ATTACHED = (
    *("hdrgm:", "apdi:", "HDRGainMap:", "Container:", "GContainer:", "Item:", "GDepth:", "GImage:"),
    *("GAudio:", "xmpNote:HasExtendedXMP"),
    *(
        f"{maker}:{kind}"
        for maker in ("Camera", "GCamera")
        for kind in ("MotionPhoto", "MicroVideo")
    ),
)
_PREVIEWS = "xmp:Thumbnails", "xap:Thumbnails"
_XMP_PAIRS = {
    "tiff:ImageWidth": "tiff:ImageLength",
    "tiff:XResolution": "tiff:YResolution",
    "exif:PixelXDimension": "exif:PixelYDimension",
}


def fresh_exif(exif: bytes, turned: bool) -> bytes:
    """Return the EXIF upright and without its thumbnail. `turned` swaps its axes.

    Edited in place, since a maker's notes hold offsets that a rewrite would break.
    """
    data = bytearray(exif.removeprefix(_EXIF_MARK))
    order = {b"II": "<", b"MM": ">"}[bytes(data[:2])]

    def number(code: str, at: int) -> int:
        return struct.unpack_from(order + code, data, at)[0]

    def directory(at: int) -> dict[int, int]:
        return {number("H", e): e for e in range(at + 2, at + 2 + 12 * number("H", at), 12)}

    first = number("I", 4)
    tags, link = directory(first), first + 2 + 12 * number("H", first)
    if _EXIF_DIRECTORY in tags:
        tags = directory(number("I", tags[_EXIF_DIRECTORY] + 8)) | tags
    if ORIENTATION in tags:
        struct.pack_into(order + "HIHH", data, tags[ORIENTATION] + 2, 3, 1, 1, 0)
    for pair in _PAIRS if turned else ():
        if all(code in tags for code in pair):
            a, b = (slice(tags[code] + 2, tags[code] + 12) for code in pair)
            data[a], data[b] = data[b], data[a]
    if link + 4 <= len(data) and (second := number("I", link)):
        preview = directory(second) if second + 2 <= len(data) else {}
        if _THUMBNAIL in preview and _THUMBNAIL_BYTES in preview:
            start, size = (number("I", preview[c] + 8) for c in (_THUMBNAIL, _THUMBNAIL_BYTES))
            end = start + size
            data[start:end] = bytes(size if end < len(data) else 0)
        data[link : link + 4] = bytes(4)
    return _EXIF_MARK + bytes(data)


def fresh_xmp(xmp: bytes, turned: bool, upright: bool = True) -> tuple[bytes, tuple[str, ...]]:
    """Return the packet, and what was taken out that a user may miss.

    An `upright` picture's orientation has been applied, and a viewer must not turn it a second time.
    """
    try:  # by prefixes, since writers do not declare them all
        document = expatbuilder.parseString(xmp.rstrip(b"\0"), namespaces=False)
    except ExpatError:
        return b"", ("its damaged XMP",) * bool(xmp)
    swaps = _XMP_PAIRS | {b: a for a, b in _XMP_PAIRS.items()} if turned else {}
    names, before = [], document.toxml()
    for element in document.getElementsByTagName("*"):
        attributes = dict(element.attributes.items())
        names += [element.tagName, *attributes]
        if element.tagName.startswith((*_ATTACHED, *_PREVIEWS)) and element.parentNode:
            element.parentNode.removeChild(element)
        if upright and element.tagName == "tiff:Orientation" and element.firstChild:
            element.firstChild.nodeValue = "1"
        element.tagName = swaps.get(element.tagName, element.tagName)
        for name in attributes:
            element.removeAttribute(name)
        for name, value in attributes.items():
            if not name.startswith(_ATTACHED):
                value = "1" if upright and name == "tiff:Orientation" else value
                element.setAttribute(swaps.get(name, name), value)
    attached = any(name.startswith(_ATTACHED) for name in names)
    packet = "".join(node.toxml() for node in document.childNodes).encode()
    lost = ("its gain map, depth map or attached video",) * attached
    return xmp if document.toxml() == before else packet, lost


def _resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while data[at : at + 4] == b"8BIM" and at + 12 <= len(data):
        code, name = struct.unpack_from(">HB", data, at + 4)
        at += 6 + (name + 2) // 2 * 2
        size = int.from_bytes(data[at : at + 4])
        yield code, data[at + 4 : at + 4 + size]
        at += 4 + size + size % 2


def photoshop_resources(data: bytes) -> dict[int, bytes]:
    """Return Photoshop's resources by their codes, without thumbnails. IPTC is one of them."""
    found = _resources(data.replace(_PHOTOSHOP_MARK, b""))
    return {code: body for code, body in found if code not in _PHOTOSHOP_THUMBNAILS}


def photoshop_block(resources: dict[int, bytes]) -> bytes:
    return b"".join(
        b"8BIM" + struct.pack(">HHI", code, 0, len(body)) + body + bytes(len(body) % 2)
        for code, body in resources.items()
    )


def photoshop_segments(resources: dict[int, bytes]) -> bytes:
    """Return Photoshop's resources as a JPEG's APP13 segments."""
    block, room = photoshop_block(resources), 65000
    parts = (_PHOTOSHOP_MARK + block[at : at + room] for at in range(0, len(block), room))
    return b"".join(b"\xff\xed" + struct.pack(">H", len(part) + 2) + part for part in parts)
