"""TIFF's ways to store a colour, to grey or RGB and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.io import arrays
from kmtorch.io.formats import RAW
from kmtorch.io.picture import Array

WHITE_IS_ZERO, GREY, RGB, PALETTE, MASK, CMYK, YCBCR, CIELAB, ICCLAB = 0, 1, 2, 3, 4, 5, 6, 8, 9
_MOSAIC, _LINEAR_RAW, _DNG_VERSION = 32803, 34892, 50706
_JPEG = (6, 7, 33007, 34892)  # compressions whose decoder returns RGB
# Linear sRGB to XYZ under D50, each row over the white point's.
_TO_XYZ = (
    (0.452252, 0.399406, 0.148342),
    (0.222504, 0.716879, 0.060617),
    (0.016883, 0.117671, 0.865446),
)
_KNEE = 6 / 29  # of Lab's cube root


def check_readable(page: Any) -> None:
    if page.photometric in (_MOSAIC, _LINEAR_RAW) or _DNG_VERSION in page.tags:
        raise ValueError(f"it is {RAW}")
    if page.photometric not in (*range(7), CIELAB, ICCLAB):
        name = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"its colours are stored as {name}, which is not read; convert it to RGB")
    if page.dtype is None or page.dtype.kind not in "biuf":
        raise ValueError(
            f"its samples are {page.dtype or 'of an odd size'}, not integers or floats"
        )


def needs_ycbcr(page: Any) -> bool:
    decoded = page.compression in _JPEG and page.planarconfig == 1
    return page.photometric == YCBCR and page.samplesperpixel >= 3 and not decoded


def _fractions(page: Any, code: int, default: tuple[float, ...]) -> Array:
    values = np.array(page.tags.valueof(code, default), float)
    return values if len(values) == len(default) else values[::2] / values[1::2]


def from_ycbcr(stored: Array, page: Any) -> Array:
    """Convert YCbCr to RGB, by section 21 of TIFF 6.0."""
    top = arrays.full_scale(stored.dtype)
    middle = (top + 1) // 2
    red, green, blue = _fractions(page, 529, (0.299, 0.587, 0.114))
    zero, full = _fractions(page, 532, (0, top, middle, top, middle, top)).reshape(3, 2).T
    y, cb, cr = np.moveaxis((stored - zero) * (top, middle - 1, middle - 1) / (full - zero), -1, 0)
    r, b = cr * (2 - 2 * red) + y, cb * (2 - 2 * blue) + y
    colours = np.stack([r, (y - blue * b - red * r) / green, b], -1)
    return np.rint(colours).clip(0, top).astype(stored.dtype)


def _lab_units(dtype: np.dtype[Any], photometric: int) -> Tensor:
    """Return the stored steps for one unit of L, a and b."""
    if dtype.kind == "f":
        return torch.ones(3, dtype=torch.float64, device="cpu")
    fine = 256 ** (dtype.itemsize - 1)
    white = 255 * fine if photometric == ICCLAB else 256 * fine - 1
    return torch.tensor([white / 100, fine, fine], dtype=torch.float64, device="cpu")


def _recode_chroma(unsigned: Array, photometric: int) -> Array:
    """Convert a and b between their stored form and an offset of half the range, either way."""
    half = 1 << (8 * unsigned.dtype.itemsize - 1)
    return unsigned ^ np.array([0, half, half], unsigned.dtype) * (photometric == CIELAB)


def _chroma_zero(dtype: np.dtype[Any]) -> Tensor:
    return torch.tensor([0, 128, 128], device="cpu") * (dtype.kind != "f")


def from_lab(stored: Array, photometric: int) -> Tensor:
    """Convert stored Lab (P, H, W, 3) to sRGB (P, 3, H, W), which is not clipped to its gamut."""
    dtype = stored.dtype
    if dtype.kind != "f":
        stored = _recode_chroma(stored.view(f"u{dtype.itemsize}"), photometric)
    lab = torch.from_numpy(stored.astype("f8")) / _lab_units(dtype, photometric)
    light, a, b = (lab - _chroma_zero(dtype)).unbind(-1)
    y = (light + 16) / 116
    roots = torch.stack([y + a / 500, y, y - b / 200], -1)
    xyz = (roots**3).where(roots > _KNEE, 3 * _KNEE**2 * (roots - 4 / 29))
    linear = xyz @ xyz.new_tensor(_TO_XYZ).inverse().T
    return arrays.linear_to_srgb(linear.movedim(-1, 1)).float().contiguous()


def to_lab(pixels: Tensor, dtype: np.dtype[Any], photometric: int) -> Array:
    linear = arrays.srgb_to_linear(pixels.detach().cpu().double()).movedim(1, -1)
    xyz = linear @ linear.new_tensor(_TO_XYZ).T
    x, y, z = (xyz ** (1 / 3)).where(xyz > _KNEE**3, xyz / (3 * _KNEE**2) + 4 / 29).unbind(-1)
    lab = torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -1)
    lab = (lab + _chroma_zero(dtype)) * _lab_units(dtype, photometric)
    if dtype.kind == "f":
        return lab.numpy().astype(dtype)
    unsigned = np.dtype(f"u{dtype.itemsize}")
    levels = arrays.from_floats(lab / arrays.full_scale(unsigned), unsigned)
    return _recode_chroma(levels, photometric).view(dtype)


def inverted(pixels: Tensor, dtype: np.dtype[Any]) -> Tensor:
    """Swap white at zero for black at zero. Only unsigned samples have a largest value."""
    return 1 - pixels if dtype.kind == "u" else -pixels
