"""Files that go with an image: its kernel, and its mask."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch import limits, stored
from kmtorch.io import fits, npy
from kmtorch.io.files import PathLike, read, warn
from kmtorch.io.picture import FileError, Picture, blaming
from kmtorch.kernels import field, measured
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture

NEGATIVE = 0.1  # of the light; measured kernels have less


def _blur(content: Any) -> Mixture | Field:
    is_field = isinstance(content, dict) and content.get("format") == field.FORMAT
    return Field._of(content) if is_field else Mixture._of(content)


def _pixels(path: Path) -> tuple[Tensor, list[str]]:
    if path.suffix.lower() == ".npy":
        kernel = torch.from_numpy(npy.load(path, limits.PIXELS).astype(np.float64))
        return kernel.mean(-1) if kernel.shape[2:] == (3,) and min(
            kernel.shape[:2]
        ) > 3 else kernel, []
    picture, remarks = read(path), []
    if picture.format == "FITS" and (factor := fits.oversampling(picture)) > 1:
        remarks.append(f"it is sampled {factor:g} times finer than the detector; bin it to match")
    pixels = picture.pixels if picture.mask is None else picture.pixels * picture.mask
    return pixels.double().mean(1), remarks


def load_kernel(path: Path) -> tuple[Tensor | Mixture | Field, list[str]]:
    """`read_kernel`, which returns its remarks."""
    with blaming(path, "use it as a kernel"):
        if path.suffix.lower() == ".json":
            try:
                return stored.load(path, "mixture or field", _blur), []
            except ValueError as error:
                raise FileError(str(error)) from error
        kernel, remarks = _pixels(path)
        grid = kernel.ndim == 4 and kernel.shape[1] > 1
        while not grid and kernel.ndim > 2 and len(kernel) == 1:
            kernel = kernel[0]
        if (kernel.ndim != 2 and not grid) or not kernel.numel():
            raise ValueError(
                f"its shape is {tuple(kernel.shape)}, not (h, w) or (rows, columns, h, w)"
            )
        if not kernel.isfinite().all():
            raise ValueError("its values must be finite, with a positive sum")
        if grid:
            faults = measured.tidied(kernel.mean((0, 1)))[1]
            remarks += [f"{fault}; put that right in each of its kernels" for fault in faults]
        else:
            kernel, faults = measured.tidied(kernel)
            remarks += [f"{fault}, which has been put right" for fault in faults]
        sums = kernel.sum((-2, -1), keepdim=True)
        if not (sums > 0).all():
            raise ValueError("its values must be finite, with a positive sum")
        if (share := float(kernel.clamp_max(0).sum() / -sums.sum())) > NEGATIVE:
            remarks.append(f"its negative values make {share:.0%} of its sum, and a blur has none")
        return (kernel / sums).float(), remarks


def read_kernel(path: PathLike) -> Tensor | Mixture | Field:
    """A kernel from `.npy`, an image file or FITS, as (h, w) with unit sum; a saved mixture or field;
    or from `.npy` a grid of kernels (rows, columns, h, w).

    One that is off its centre, on a background or inverted is put right, with a `FileWarning`.
    """
    kernel, remarks = load_kernel(Path(path))
    warn(Path(path), remarks)
    return kernel


def mask_for(mask: Picture, picture: Picture, invert: bool) -> Tensor:
    """(pages or 1, 1, H, W): true where `mask` is not 0, or with `invert` where it is."""
    (pages, _, *sides), (count, _, *wanted) = mask.pixels.shape, picture.pixels.shape
    if sides != wanted or pages not in (1, count):
        raise ValueError(
            f"it has {count} pages of {wanted[0]}×{wanted[1]} pixels, "
            f"and the mask {pages} of {sides[0]}×{sides[1]}"
        )
    values = mask._counted().nan_to_num(0)
    # A lossy codec leaves no pixel at exactly 0.
    marked = (values > 0.5 if mask.format == "JPEG" else values != 0).any(1, keepdim=True)
    upside_down = {mask._metadata.bottom_up, picture._metadata.bottom_up} == {True, False}
    return (marked.flip(-2) if upside_down else marked) != invert
