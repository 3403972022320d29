"""What a number becomes in another type or format. Counts stay counts wherever they can."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch.config import checks
from kmtorch.io import arrays
from kmtorch.io.formats import DEPTHS
from kmtorch.io.picture import Picture

SCIENTIFIC = ("TIFF", "FITS", "NPY")  # hold any type
_DEEP = ("PNG", "JPEG2000", "PNM", "AVIF")  # hold over 8 bits
LEVELS = -0.25, 1 / 8, 2.0  # floats are shares of white if low is over the first, and high between
LEAST_COUNTS = 100  # a narrower range of floats would not survive rounding
DARK = 1 / 8  # of white
TAIL = 0.001  # of the pixels at each end are clipped for the eye, so that a star leaves some grey
FLUX_WARNING = 0.005  # of the light, lost to an integer type's range


class Rescaling(NamedTuple):
    """A stored number has become gain × itself + offset."""

    gain: float = 1.0
    offset: float = 0.0


class Converted(NamedTuple):
    pixels: Tensor  # 1 stands for the target's white
    remark: str | None = None
    packed: bool = False  # the pixels are in their own units, for FITS to scale
    change: Rescaling = Rescaling()


def stored_dtype(kind: str, like: Picture | None, depth: str | None) -> np.dtype[Any]:
    """Return the depth asked for, else the source's, else the nearest that the format has."""
    held: tuple[str, ...] = {"PFM": ("float32",)}.get(
        kind, ("uint8", "uint16") if kind in _DEEP else ("uint8",)
    )
    held = ("int16", "uint32", "int32", *held) if kind == "JPEG2000" else held
    if depth is not None:
        if checks.choice("depth", depth, DEPTHS) not in held and kind not in SCIENTIFIC:
            raise ValueError(f"{kind} cannot hold {depth}; write a TIFF")
        return np.dtype(depth)
    if like is None:
        return np.dtype("float32" if kind in (*SCIENTIFIC, "PFM") else "uint8")
    return like.dtype if kind in SCIENTIFIC or like.dtype.name in held else np.dtype(held[-1])


def span(pixels: Tensor, tail: float = 0) -> tuple[float, float]:
    """Return the least and the largest finite value, without a share `tail` of them at each end."""
    values = pixels.detach().flatten().cpu()
    values = values[:: max(1, len(values) // 1_000_003)] if tail else values
    if not values.isfinite().all():
        values = values[values.isfinite()]
    if not len(values):
        return 0.0, 0.0
    if tail:
        low, high = np.quantile(values.double().numpy(), [tail, 1 - tail]).tolist()
        return (low, high) if high > low else span(pixels)
    return float(values.min()), float(values.max())


def are_levels(low: float, high: float) -> bool:
    return low >= LEVELS[0] and LEVELS[1] <= high <= LEVELS[2]


def converted(
    pixels: Tensor, like: Picture, kind: str, dtype: np.dtype[Any], white: int | None, asked: bool
) -> Converted:
    """Convert pixels for a file of `dtype`, which the user may have `asked` for, and its `white`."""
    floats, same = like.dtype.kind == "f", dtype == like.dtype
    unit = like._metadata.white or arrays.full_scale(like.dtype)
    top = white or arrays.full_scale(dtype)
    shares = Converted(pixels, change=Rescaling(top / unit))
    if not (floats or like._metadata.counts):
        return shares
    if same and unit == top and like.format == kind or dtype.kind == "f" and floats:
        return Converted(pixels)
    if dtype.kind == "f":
        return Converted(pixels.double() * unit)

    low, high = (value * unit for value in span(like.pixels))
    in_units = kind == "FITS" and like._metadata.has_unit  # which its header goes on naming
    if floats and (are_levels(low, high) or low == high == 0) and not in_units:
        return shares
    fits = np.iinfo(dtype).min <= round(low) and round(high) <= top
    fits = fits and (not floats or high - low >= LEAST_COUNTS)
    if fits and (kind in SCIENTIFIC or asked or same and unit == top):
        dark = kind not in SCIENTIFIC and high < DARK * top
        remark = f"it keeps the counts, up to {high:g} of {top:g}, and so looks dark"
        return Converted(
            pixels if unit == top else pixels.double() * (unit / top), remark if dark else None
        )
    if kind == "FITS":
        return Converted(pixels.double() * unit, packed=True)
    if like.dtype.kind == "u" and high >= DARK * unit:
        remark = f"the counts do not fit {dtype.name}, and are multiplied by {top / unit:.4g}"
        return shares._replace(remark=remark if kind in SCIENTIFIC else None)

    low, high = span(pixels, 0 if kind in SCIENTIFIC else TAIL)
    remark = f"the values from {low * unit:.6g} to {high * unit:.6g} are stretched to 0 to {top:g}"
    stretched, gain = (pixels.double() - low) / ((high - low) or 1), top / ((high - low) or 1)
    remark = f"{remark}; a TIFF or FITS of float32 keeps them"
    change = Rescaling(gain / unit, -gain * low)
    return Converted(stretched.clamp(0, 1), remark, change=change)


def clipping(pixels: Tensor, dtype: np.dtype[Any]) -> str | None:
    """Return a remark if the range of `dtype` costs `pixels` a share of their light."""
    if dtype.kind == "f":
        return None
    lost = (pixels.clamp(0 if dtype.kind == "u" else -1, 1) - pixels).nan_to_num_(0, 0, 0)
    if lost.sum().abs() <= FLUX_WARNING * torch.nan_to_num(pixels, 0, 0, 0).sum().abs():
        return None
    return (
        f"values were clipped to fit {dtype.name}, which changes the flux; "
        "a TIFF or FITS with --depth float32 keeps it"
    )
