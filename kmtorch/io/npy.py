"""numpy's arrays. Nothing is unpickled."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from torch import Tensor

from kmtorch.io import axes as names
from kmtorch.io.picture import Array, Metadata, Picture, check_size, page_axes, to_pixels, to_stored
from kmtorch.libraries import NPY_LOCK


def load(path: Path, max_values: int) -> Array:
    """Read an array of real numbers. It is mapped, so that a false header costs no memory."""
    with NPY_LOCK, path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
        shape, _, dtype = header[version > (1, 0)](file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    if dtype.kind not in "biuf":
        raise ValueError(f"its values are {dtype}, not real numbers")
    check_size(math.prod(shape), max_values)
    with NPY_LOCK:
        mapped = np.load(path, mmap_mode="r")
    return np.array(mapped)


def _guess(shape: tuple[int, ...]) -> str:
    """Name an array's axes. Channels come last, unless that axis is too long to be them."""
    if len(shape) > 2 and shape[-1] < min(shape[-3:-1]):
        return names.UNNAMED[: len(shape) - 3] + "YXS"
    if len(shape) > 2 and shape[-3] == 3:
        return names.UNNAMED[: len(shape) - 3] + "SYX"
    return names.UNNAMED[: len(shape) - 2] + "YX"


def read(path: Path, max_pixels: int, axes: str | None) -> Picture:
    array = load(path, 4 * max_pixels)
    if array.ndim < 2 or not array.size:
        raise ValueError(f"its shape {array.shape} is no image's")
    letters = axes or _guess(array.shape)
    stored, pages = names.split(array * np.uint8(255) if array.dtype == bool else array, letters)
    check_size(math.prod(stored.shape[:3]), max_pixels)
    plain = axes or array.ndim == 2 or (letters == "YXS" and array.shape[-1] in (1, 3))
    remark = f"its shape {array.shape} is taken as {letters}; --axes names it otherwise"
    metadata = Metadata(counts=stored.dtype.itemsize > 1, bottom_up=None, native=letters)
    dtype = stored.dtype.newbyteorder("=")
    return Picture(to_pixels(stored), "NPY", dtype, metadata, pages, (remark,) * (not plain))


def write(
    file: BinaryIO, pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata, axes: dict[str, int]
) -> None:
    stored = to_stored(pixels, dtype, metadata.alpha)
    letters = metadata.native and names.fitted(metadata.native, axes)
    letters = letters or "".join(page_axes(axes)) + "YX" + "S" * (stored.shape[-1] > 1)
    np.save(file, names.joined(stored, letters, axes | {"S": stored.shape[-1]}))
