"""Which planes are what.

Y and X are rows and columns. S counts samples, such as colours, which share one kernel. The
other letters count pages: T time, Z depth, C channels, P polarisations, R separate images such
as a camera's chips, and I, J, … what the file leaves unnamed.
"""

import math
from collections.abc import Iterable

import numpy as np

from kmtorch.io.picture import Array, page_axes

UNNAMED = "IJKLMN"
LETTERS = "YXSTZCPR" + UNNAMED
FRAMES = "TIZ"  # in order of preference: ImageJ calls the planes of any plain stack Z


def checked(letters: object) -> str:
    given = letters.upper() if isinstance(letters, str) else ""
    if not {"Y", "X"} <= set(given) <= set(LETTERS) or len(set(given)) < len(given):
        raise ValueError(
            f"axes must be distinct letters of {LETTERS} with Y and X, got {letters!r}"
        )
    return given


def distinct(letters: Iterable[str | None]) -> str:
    """Join the letters, with a free one in place of each that is None or repeated."""
    found, free = "", iter(UNNAMED + "ABDEFGH")
    for letter in letters:
        while letter is None or letter in found:
            letter = next(free)
        found += letter
    return found


def _order(letters: str) -> list[int]:
    pages = [letter for letter in letters if letter not in "YXS"]
    return [letters.index(letter) for letter in (*pages, "Y", "X", "S") if letter in letters]


def split(array: Array, letters: str) -> tuple[Array, dict[str, int]]:
    """Return the array as (P, H, W, S), and the axes among its pages."""
    if len(letters) != array.ndim:
        raise ValueError(f"the axes {letters} do not fit its shape {array.shape}")
    lengths = dict(zip(letters, array.shape, strict=True))
    shape = -1, lengths["Y"], lengths["X"], lengths.get("S", 1)
    return array.transpose(_order(letters)).reshape(shape), page_axes(lengths)


def joined(stored: Array, letters: str, axes: dict[str, int]) -> Array:
    """Undo `split`. A letter that `axes` lacks gets the length 1."""
    order = _order(letters)
    return stored.reshape([axes.get(letters[i], 1) for i in order]).transpose(np.argsort(order))


def fitted(letters: str, axes: dict[str, int]) -> str | None:
    """Return a source's `letters`, less a merged outermost one, or None if they cannot hold `axes`."""
    if any(length > 1 and name not in letters for name, length in axes.items()):
        return None
    return letters[1:] if letters[0] in FRAMES and letters[0] not in axes else letters


def channels(axes: dict[str, int]) -> list[int]:
    """Return each page's place on the axis C, which is 0 in a file without one."""
    pages = page_axes(axes)
    places = np.indices(list(pages.values())).reshape(len(pages), math.prod(pages.values()))
    return places[list(pages).index("C")].tolist() if "C" in pages else [0] * places.shape[1]


def bursts(axes: dict[str, int]) -> tuple[list[list[int]], dict[str, int]]:
    """Return the pages of each burst, and the axes among the bursts. Only frames are ever merged."""
    pages = page_axes(axes)
    index = np.arange(math.prod(pages.values())).reshape(list(pages.values()))
    along = next((letter for letter in FRAMES if letter in pages), None)
    if along is None:
        return index.reshape(-1, 1).tolist(), pages
    index = np.moveaxis(index, list(pages).index(along), -1)
    return index.reshape(-1, pages.pop(along)).tolist(), pages
