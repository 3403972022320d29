"""What a file's tags say of its values: display values, or linear light."""

import struct

from PIL import Image

from kmtorch.io.picture import Picture

MAKE, EXIF, COLOUR_SPACE = 0x010F, 0x8769, 0xA001
LINEAR_CICP, LINEAR_GAMMA = 8, struct.pack(">I", 100_000)


def profile_is_curved(icc: bytes) -> bool | None:
    """Tell whether a profile's tone curve for green or grey is bent, or return None without one."""
    for entry in range(132, min(len(icc), 132 + 12 * int.from_bytes(icc[128:132])), 12):
        if icc[entry : entry + 4] in (b"gTRC", b"kTRC"):
            curve = icc[int.from_bytes(icc[entry + 4 : entry + 8]) :]
            count = int.from_bytes(curve[8:12])
            if curve[:4] == b"para":
                return abs(int.from_bytes(curve[12:16]) / 2**16 - 1) > 0.2
            if count < 3:
                return count == 1 and abs(int.from_bytes(curve[12:14]) / 2**8 - 1) > 0.2
            return int.from_bytes(curve[12 + count // 2 * 2 :][:2]) < 0.4 * 2**16
    return None


def _is_from_camera(exif: bytes) -> bool:
    tags = Image.Exif()
    try:
        tags.load(exif)
        return bool(tags.get(MAKE)) or tags.get_ifd(EXIF).get(COLOUR_SPACE) == 1
    except (OSError, ValueError, SyntaxError, struct.error):  # damaged, so it says nothing
        return False


def holds_display_values(picture: Picture) -> bool | None:
    """Tell whether the tags say display values, or return None. Converters add gamma 2.2 to any PNG."""
    tags = picture._metadata
    chunks = dict(tags.native or ()) if picture.format == "PNG" else {}
    colours = not tags.cmyk and picture.pixels.shape[1] in (1, 3) and picture.dtype.kind in "uf"
    points = tags.cicp or chunks.get(b"cICP", b"")
    if colours and len(points) > 1:
        return points[1] != LINEAR_CICP
    if colours and tags.icc and (curved := profile_is_curved(tags.icc)) is not None:
        return curved
    if tags.counts or picture.format in ("FITS", "SER"):
        return False
    if not colours or picture.dtype.kind != "u":
        return None
    if b"sRGB" in chunks:
        return True
    if chunks.get(b"gAMA") == LINEAR_GAMMA:
        return False
    # A raw converter keeps the camera's name on linear output too, but that is never of 8 bits.
    return (
        True if tags.exif and picture.dtype.itemsize == 1 and _is_from_camera(tags.exif) else None
    )
