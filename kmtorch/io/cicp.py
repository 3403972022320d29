"""The code points of ITU-T H.273, by which AVIF, PNG and video name their primaries and transfer."""

import struct

Cicp = tuple[int, int]
ORDINARY_PRIMARIES, ORDINARY_TRANSFERS = (0, 1, 2, 5, 6), (0, 1, 2, 6, 13)  # what passes for sRGB
HDR = {16: "PQ", 18: "HLG"}


def unusual(primaries: int, transfer: int) -> Cicp | None:
    ordinary = primaries in ORDINARY_PRIMARIES and transfer in ORDINARY_TRANSFERS
    return None if ordinary else (primaries, transfer)


def _place(avif: bytes) -> int | None:
    found = avif.find(b"colrnclx", 0, max(avif.find(b"mdat"), 0) or None)
    return None if found < 0 else found + 8


def of_avif(data: bytes) -> Cicp | None:
    return (
        None
        if (place := _place(data)) is None
        else unusual(*struct.unpack_from(">2H", data, place))
    )


def into_avif(data: bytes, cicp: Cicp | None) -> bytes:
    """Write the code points into the container's box, if it has one. That overrules the stream."""
    if cicp is None or (place := _place(data)) is None:
        return data
    return data[:place] + struct.pack(">2H", *cicp) + data[place + 4 :]
