"""The axes among a TIFF's pages, and the descriptions in which ImageJ, OME and tifffile state them."""

import json
import math
from typing import Any

import numpy as np

from kmtorch.io import axes as names
from kmtorch.io import ome
from kmtorch.io.picture import page_axes

# tifffile's letters, where they have one of ours.
_LETTERS = {"T": "T", "Z": "Z", "C": "C", "E": "C", "S": "C", "R": "R", "M": "R", "P": "P"}
_IMAGEJ = {"C": "channels", "Z": "slices", "T": "frames"}
# ImageJ's display range and calibration, which hold for the stored numbers.
_OF_VALUES = b"min", b"max", b"cf", b"vunit", *(b"c%d" % n for n in range(10))


def is_imagej(description: bytes) -> bool:
    return description.startswith((b"ImageJ=", b"SCIFIO="))


def _leading(series: Any, planes: int) -> dict[str, int] | None:
    """Return the series' first axes, if they make up this many planes."""
    sides = [(letter, n) for letter, n in zip(series.axes, series.shape, strict=True) if n > 1]
    for count in range(len(sides)):
        if math.prod(n for _, n in sides[:count]) == planes:
            letters = names.distinct(_LETTERS.get(letter) for letter, _ in sides[:count])
            return dict(zip(letters, (n for _, n in sides), strict=False))
    return None


def page_names(file: Any, pages: list[Any], planes: int) -> dict[str, int]:
    """Name the axes among the pages, unless the description lists them out of the file's order."""
    every = file.series
    offsets = [page and page.offset for series in every for page in series.pages]
    in_order = len(pages) == 1 or offsets == [page.offset for page in pages]
    alike = len({(series.axes, series.shape) for series in every}) == 1
    found = _leading(every[0], planes // len(every)) if in_order and alike else None
    if found is not None and len(every) == 1:
        return found
    if file.is_ome:  # its pages may be channels, which must never pass for frames
        return (
            {"R": len(every)} | found if found is not None and "R" not in found else {"R": planes}
        )
    return {"I": planes}


def _for_imagej(text: bytes, axes: dict[str, int] | None, retyped: bool) -> bytes:
    counts, stale = {}, _OF_VALUES * retyped
    if axes is not None:
        pages = page_axes(axes)
        counts = {_IMAGEJ.get(letter, "slices"): length for letter, length in pages.items()}
        counts = {"images": math.prod(pages.values())} | counts
        stale += b"images", b"channels", b"slices", b"frames"
    head, *rest = (line for line in text.split(b"\n") if line.partition(b"=")[0] not in stale)
    return b"\n".join([head, *(f"{key}={n}".encode() for key, n in counts.items()), *rest])


def shaped(axes: dict[str, int], samples: int, planar: bool, more: dict[str, Any]) -> bytes:
    """Return tifffile's description, for a stack that has no other."""
    plane = ("SYX" if planar else "YXS") if samples > 1 else "YX"
    lengths = page_axes(axes) | {letter: (axes | {"S": samples})[letter] for letter in plane}
    letters = "".join("Q" if letter in names.UNNAMED[1:] else letter for letter in lengths)
    entries = {key: value for key, value in more.items() if key != "truncated"}
    return json.dumps(entries | {"shape": list(lengths.values()), "axes": letters}).encode()


def shaped_entries(description: bytes) -> dict[str, Any] | None:
    try:
        content = json.loads(description)
    except ValueError:
        return None
    return content if isinstance(content, dict) and "shape" in content else None


def updated(description: bytes, axes: dict[str, int] | None, dtype: np.dtype[Any] | None) -> bytes:
    """Rewrite ImageJ's or OME's description for new `axes` and a new `dtype`. Any other stays."""
    if is_imagej(description):
        return _for_imagej(description, axes, dtype is not None)
    return ome.updated(description, axes, dtype) if ome.is_ome(description) else description
