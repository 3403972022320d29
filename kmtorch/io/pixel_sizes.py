"""How much of the sky or of a specimen one pixel covers, as a file records it."""

import math
import re
from typing import Any, NamedTuple

ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3, "rad": 648000 / math.pi}
MICRONS = {"nm": 1e-3, "um": 1.0, "micron": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6, "inch": 25400.0}
SCALE_CARDS = ("PIXSCALE", "PIXELSCL", "PIXSCAL1", "SECPIX")  # in arcseconds
COARSEST_MICRONS = 15  # larger pixels are those of a print or a screen, whose size says nothing


class PixelSize(NamedTuple):
    down: float
    across: float
    unit: str

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{side:.4g}" for side in self[:2])
        return f"{'×'.join(sides)} {self.unit}"


def _checked(down: float, across: float, unit: str) -> PixelSize | None:
    return PixelSize(down, across, unit) if 0 < down * across < math.inf else None


def of_fits(header: Any) -> PixelSize | None:
    def number(key: str, absent: float = 0.0) -> float:
        value = header.get(key)
        return float(value) if isinstance(value, int | float) else absent

    unit = ARCSECONDS.get(str(header.get("CUNIT1", "")).strip().lower() or "deg", 0)
    sides = []
    for pixel in (2, 1):
        steps = [number(f"CD{axis}_{pixel}") for axis in (1, 2)]
        if not any(steps):
            steps = [number(f"CDELT{a}") * number(f"PC{a}_{pixel}", a == pixel) for a in (1, 2)]
        sides.append(math.hypot(*steps))
    # A step of 1 is the standard's default, and counts pixels.
    if sides != [1, 1] and (size := _checked(sides[0] * unit, sides[1] * unit, "arcsec")):
        return size
    scale = next(filter(None, (abs(number(key)) for key in SCALE_CARDS)), 0)
    return _checked(scale, scale, "arcsec")


def _microns(unit: object) -> float:
    return MICRONS.get(re.sub(r"^(µ|μ|\\u00B5)", "u", str(unit)).removesuffix("s"), 0)


def of_tiff(file: Any, page: Any) -> PixelSize | None:
    """OME's, ImageJ's, or else the resolution's, if that is a microscope's."""
    ome = dict(re.findall(r'PhysicalSize([XY](?:Unit)?)="([^"]*)"', file.ome_metadata or ""))
    if all(re.fullmatch(r"\d*\.?\d+([eE][-+]?\d+)?", ome.get(axis, "")) for axis in "YX"):
        down, across = (float(ome[a]) * _microns(ome.get(f"{a}Unit", "um")) for a in "YX")
        return _checked(down, across, "µm")
    if 282 not in page.tags or not all(page.resolution):
        return None
    named = _microns((file.imagej_metadata or {}).get("unit"))
    length = named or {2: MICRONS["inch"], 3: MICRONS["cm"]}.get(page.resolutionunit, 0)
    across, down = (length / dots for dots in page.resolution)
    return _checked(down, across, "µm") if named or across < COARSEST_MICRONS else None
