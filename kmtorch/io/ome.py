"""The description of an OME-TIFF, made true of a result."""

import math
from typing import Any
from xml.dom import minidom

import numpy as np

from kmtorch.io.picture import page_axes

_TYPES = {"float16": "float", "float32": "float", "float64": "double"}
LINKS = "its links to the other files of its OME set"


def is_ome(description: bytes) -> bool:
    return description.rstrip().endswith(b"OME>")


def _all(parent: Any, name: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", name))


def _drop(*nodes: Any) -> None:
    for node in nodes:
        node.parentNode.removeChild(node)


def alone(text: bytes, name: str) -> tuple[bytes, bool]:
    """Return the description of only the planes in the file of this `name`, and if it had others.

    A link names a file by its name and its UUID, and a reader would follow it to the blurred pixels.
    """
    document = minidom.parseString(text)
    root: Any = document.documentElement
    if _all(root, "BinaryOnly"):  # all that describes it is in another file
        return b"", True
    owner, linked = root.getAttribute("UUID"), False

    def is_own(link: Any) -> bool:
        known = owner and link.firstChild
        return (
            link.firstChild.nodeValue.strip() == owner
            if known
            else link.getAttribute("FileName") == name
        )

    for image in _all(root, "Pixels"):
        runs = _all(image, "TiffData")
        others = [run for run in runs if not all(map(is_own, _all(run, "UUID")))]
        if others:
            _drop(*([image.parentNode] if others == runs else others))
            linked = True
            if others != runs:
                _shrink(image)
    _drop(*_all(root, "UUID"))
    if owner:
        root.removeAttribute("UUID")
    return (document.toxml("utf-8") if _all(root, "Pixels") else b""), linked


def _shrink(image: Any) -> None:
    """Cut each axis down to the places at which planes are left, and number those anew."""
    order = image.getAttribute("DimensionOrder")[:1:-1]
    channels, runs = _all(image, "Channel"), _all(image, "TiffData")
    samples = int(channels[0].getAttribute("SamplesPerPixel") or 1) if channels else 1
    sizes = [int(image.getAttribute(f"Size{a}")) // (samples if a == "C" else 1) for a in order]
    firsts = [[int(run.getAttribute(f"First{a}") or 0) for a in order] for run in runs]
    planes = [
        np.ravel_multi_index(first, sizes) + step
        for first, run in zip(firsts, runs, strict=True)
        for step in range(int(run.getAttribute("PlaneCount") or 1))
    ]
    for axis, places in zip(order, np.unravel_index(planes, sizes), strict=True):
        kept = sorted(set(places.tolist()))
        image.setAttribute(f"Size{axis}", str(len(kept) * (samples if axis == "C" else 1)))
        if axis == "C":
            _drop(*(channel for number, channel in enumerate(channels) if number not in kept))
        for kind, key in (("TiffData", f"First{axis}"), ("Plane", f"The{axis}")):
            for node in _all(image, kind):
                if (place := int(node.getAttribute(key) or 0)) in kept:
                    node.setAttribute(key, str(kept.index(place)))
                else:
                    _drop(node)


def updated(text: bytes, axes: dict[str, int] | None, dtype: np.dtype[Any] | None) -> bytes:
    """Return the description for these new `axes` and this new `dtype`, where those are given."""
    document = minidom.parseString(text)
    for number, image in enumerate(_all(document, "Pixels")):
        if dtype is not None:
            image.setAttribute("Type", _TYPES.get(dtype.name, dtype.name))
            if image.hasAttribute("SignificantBits"):
                image.removeAttribute("SignificantBits")
        if axes is not None:
            _resize(image, number, axes)
    return document.toxml("utf-8")


def _resize(image: Any, number: int, axes: dict[str, int]) -> None:
    lengths = {letter: axes.get(letter, 1) for letter in "TZ"}
    planes = math.prod(page_axes(axes).values()) // axes.get("R", 1)
    lengths["T"] *= axes.get("I", 1)
    lengths["C"] = planes // math.prod(lengths.values()) * axes["S"]
    for letter, length in lengths.items():
        image.setAttribute(f"Size{letter}", str(length))
    for plane in _all(image, "Plane"):
        if any(int(plane.getAttribute(f"The{k}") or 0) >= n for k, n in lengths.items()):
            _drop(plane)
    for data in (runs := _all(image, "TiffData"))[:1]:
        data.setAttribute("IFD", str(number * planes))
        data.setAttribute("PlaneCount", str(planes))
    _drop(*runs[1:])
