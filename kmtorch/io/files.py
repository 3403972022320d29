"""Reading and writing by name: the choice of format, and faults as one-line errors."""

import json
import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from kmtorch import arrays, checks
from kmtorch.atomic import replacing
from kmtorch.formats import DEPTHS, MAX_PIXELS, SUFFIXES, format_of, recording_format
from kmtorch.io import fits, raster, tiff
from kmtorch.io.picture import FileError, Metadata, Picture, blaming, to_stored
from kmtorch.io.recording import Recording
from kmtorch.kernels import field
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture

PathLike = str | os.PathLike[str]
_SIGNATURES = {
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8",),
    "WEBP": (b"RIFF",),
    "BMP": (b"BM",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "FITS": (b"SIMPLE", b"\x1f\x8b"),
}


def _named_format(path: Path) -> str:
    kind = format_of(path)
    if kind is None:
        raise ValueError(f"its name ends in none of {', '.join(SUFFIXES)}")
    return kind


def read(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read an image file. One with more than `max_pixels` is refused from its header."""
    path = Path(path)
    checks.whole("max_pixels", max_pixels, 1)
    if recording_format(path):
        recording = Recording(path, max_pixels=max_pixels)
        picture = recording._picture()
        if recording.remark:
            warnings.warn(f"{path}: {recording.remark}", stacklevel=2)
        return picture
    with blaming(path, "read it"):
        with path.open("rb") as file:
            head = file.read(8)
        kind = _named_format(path)
        found = next((name for name, marks in _SIGNATURES.items() if head.startswith(marks)), None)
        if not head:
            raise ValueError("the file is empty")
        if found != kind:
            content = f"is {found}; rename it" if found else "is not an image"
            raise ValueError(f"it is named as {kind}, but its content {content}")
        if kind == "TIFF":
            return tiff.read(path, max_pixels)
        return (
            fits.read(path, max_pixels) if kind == "FITS" else raster.read(path, kind, max_pixels)
        )


def write(
    path: PathLike,
    pixels: Tensor,
    *,
    like: Picture | None = None,
    depth: str | None = None,
    overwrite: bool = False,
    history: str = "deblurred",
) -> None:
    """Write `pixels`, (H, W), (C, H, W) or (pages, C, H, W), atomically, in the name's format.

    `like` lends its depth, alpha and metadata. `depth`, such as "uint16" or "float32", overrides
    the depth. Integers are rounded and clipped. `history` is the text of a FITS HISTORY card.
    """
    path = Path(path)
    arrays.check_tensor(pixels, "pixels")
    pixels = pixels[(None,) * (4 - pixels.ndim)]
    if like is not None and like.pixels.shape[1:] != pixels.shape[1:]:
        raise ValueError(
            f"pixels are {tuple(pixels.shape)}, but like's are {tuple(like.pixels.shape)}"
        )
    with blaming(path, "write it"):
        kind = _named_format(path)
        if not overwrite and os.path.lexists(path):
            raise ValueError("it exists; pass overwrite=True to replace it")
        dtype = stored_dtype(kind, like, depth)
        if like and _keeps_counts(like, dtype) and kind in ("TIFF", "FITS"):
            pixels = pixels.double() * (arrays.full_scale(like.dtype) / arrays.full_scale(dtype))
        metadata = like._metadata if like else Metadata()
        if like and like.format != kind:
            metadata = replace(metadata, native=None)
        if metadata.alpha is not None:
            metadata = replace(metadata, alpha=metadata.alpha[: len(pixels)])
        with replacing(path) as temporary:
            if kind == "TIFF":
                tiff.write(temporary, pixels, dtype, metadata)
            elif kind == "FITS":
                fits.write(temporary, pixels, dtype, metadata, history)
            else:
                raster.write(temporary, kind, to_stored(pixels, dtype, metadata.alpha), metadata)


def _keeps_counts(like: Picture, dtype: np.dtype[np.generic]) -> bool:
    """A detector's counts keep their values in a wider type; a picture's levels are rescaled."""
    measured = like.format == "FITS" or (like.format == "TIFF" and like.dtype.itemsize > 1)
    wider = dtype != like.dtype and (dtype.kind == "f" or np.can_cast(like.dtype, dtype))
    return measured and like.dtype.kind in "iu" and wider


def stored_dtype(kind: str, like: Picture | None, depth: str | None) -> np.dtype[np.generic]:
    """The depth asked for, else the source's, else the nearest that the format has."""
    held = {"TIFF": None, "FITS": None, "PNG": ("uint8", "uint16")}.get(kind, ("uint8",))
    if depth is not None:
        if checks.choice("depth", depth, DEPTHS) not in (held or DEPTHS):
            raise ValueError(f"{kind} cannot hold {depth}; write a TIFF")
        return np.dtype(depth)
    if like is None:
        return np.dtype(held[0] if held else "float32")
    return like.dtype if held is None or like.dtype.name in held else np.dtype(held[-1])


def _stored_blur(path: Path) -> Mixture | Field:
    try:
        is_field = json.loads(path.read_bytes())["format"] == field.FORMAT
    except (KeyError, TypeError, ValueError):
        is_field = False
    try:
        return Field.load(path) if is_field else Mixture.load(path)
    except ValueError as error:
        raise FileError(str(error)) from error


def read_kernel(path: PathLike) -> Tensor | Mixture | Field:
    """A kernel from `.npy`, an image file or FITS, as (h, w) with unit sum; a saved mixture or field;
    or from `.npy` a grid of kernels (rows, columns, h, w)."""
    path = Path(path)
    with blaming(path, "use it as a kernel"):
        if path.suffix.lower() == ".json":
            return _stored_blur(path)
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                kernel = torch.from_numpy(np.lib.format.read_array(file, False).astype(np.float64))
        else:
            kernel = read(path).pixels.double().mean(1)
        grid = kernel.ndim == 4 and kernel.shape[1] > 1
        while not grid and kernel.ndim > 2 and len(kernel) == 1:
            kernel = kernel[0]
        if kernel.ndim != 2 and not grid:
            raise ValueError(
                f"its shape is {tuple(kernel.shape)}, not (h, w) or (rows, columns, h, w)"
            )
        sums = kernel.sum((-2, -1), keepdim=True)
        if not ((sums > 0) & sums.isfinite()).all():
            raise ValueError("its values must be finite, with a positive sum")
        return (kernel / sums).float()
