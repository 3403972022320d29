"""The axes among a TIFF's pages, and the descriptions in which ImageJ, OME and tifffile state them."""

import json
import math
import re
from typing import Any
from xml.dom import minidom

import numpy as np

from kmtorch.io import axes as names
from kmtorch.io.picture import page_axes

# tifffile's letters, where they have one of ours.
_LETTERS = {"T": "T", "Z": "Z", "C": "C", "E": "C", "S": "C", "R": "R", "M": "R", "P": "P"}
_IMAGEJ = {"C": "channels", "Z": "slices", "T": "frames"}
_OME_TYPES = {"float16": "float", "float32": "float", "float64": "double"}


def is_imagej(description: bytes) -> bool:
    return description.startswith((b"ImageJ=", b"SCIFIO="))


def _is_ome(description: bytes) -> bool:
    return description.rstrip().endswith(b"OME>")


def _leading(series: Any, planes: int) -> dict[str, int] | None:
    """The series' first axes, if they make up this many planes."""
    sides = [(letter, n) for letter, n in zip(series.axes, series.shape, strict=True) if n > 1]
    for count in range(len(sides)):
        if math.prod(n for _, n in sides[:count]) == planes:
            letters = names.distinct(_LETTERS.get(letter) for letter, _ in sides[:count])
            return dict(zip(letters, (n for _, n in sides), strict=False))
    return None


def page_names(file: Any, pages: list[Any], planes: int) -> dict[str, int]:
    """Pages stay in the file's order, so a description that lists them otherwise names nothing."""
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


def _for_imagej(text: bytes, axes: dict[str, int]) -> bytes:
    pages = page_axes(axes)
    counts = {_IMAGEJ.get(letter, "slices"): length for letter, length in pages.items()}
    counts = {"images": math.prod(pages.values())} | counts
    head, *rest = re.sub(rb"(?m)^(images|channels|slices|frames)=.*\n?", b"", text).split(b"\n")
    return b"\n".join([head, *(f"{key}={n}".encode() for key, n in counts.items()), *rest])


def _for_ome(text: bytes, axes: dict[str, int] | None, dtype: np.dtype[Any] | None) -> bytes:
    document = minidom.parseString(text)
    owner = document.documentElement.getAttribute("UUID")  # type: ignore[union-attr]
    for link in document.getElementsByTagNameNS("*", "UUID"):
        # It names the old file, whose pixels a reader would go back to.
        if link.firstChild and link.firstChild.nodeValue == owner and link.parentNode:
            link.parentNode.removeChild(link)
    for number, image in enumerate(document.getElementsByTagNameNS("*", "Pixels")):
        if dtype is not None:
            image.setAttribute("Type", _OME_TYPES.get(dtype.name, dtype.name))
            if image.hasAttribute("SignificantBits"):
                image.removeAttribute("SignificantBits")
        if axes is not None:
            _resize_ome(image, number, axes)
    return document.toxml("utf-8")


def _resize_ome(image: Any, number: int, axes: dict[str, int]) -> None:
    lengths = {letter: axes.get(letter, 1) for letter in "TZ"}
    planes = math.prod(page_axes(axes).values()) // axes.get("R", 1)
    lengths["T"] *= axes.get("I", 1)
    lengths["C"] = planes // math.prod(lengths.values()) * axes["S"]
    for letter, length in lengths.items():
        image.setAttribute(f"Size{letter}", str(length))
    for plane in image.getElementsByTagNameNS("*", "Plane"):
        if any(int(plane.getAttribute(f"The{k}") or 0) >= n for k, n in lengths.items()):
            image.removeChild(plane)
    for place, data in enumerate(image.getElementsByTagNameNS("*", "TiffData")):
        if place:
            image.removeChild(data)
        else:
            data.setAttribute("IFD", str(number * planes))
            data.setAttribute("PlaneCount", str(planes))


def shaped(axes: dict[str, int], samples: int, planar: bool, more: dict[str, Any]) -> bytes:
    """tifffile's description, for a stack that has no other."""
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
    """ImageJ's or OME's, for these new `axes` and this new `dtype`. Any other is left as it is."""
    if is_imagej(description) and axes is not None:
        return _for_imagej(description, axes)
    return _for_ome(description, axes, dtype) if _is_ome(description) else description
