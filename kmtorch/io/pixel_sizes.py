"""How much of the sky, the ground or a specimen one pixel covers, as a file records it."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from kmtorch.libraries import needed

MICRONS = {"Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "in": 25400.0, "inch": 25400.0}
MICRONS |= dict.fromkeys(("um", "µm", "μm", "\\u00B5m", "micron", "microns"), 1.0)
SCALE_CARDS = ("PIXSCALE", "PIXELSCL", "PIXSCAL1", "SECPIX")  # in arcseconds
COARSEST_MICRONS = 15  # larger pixels are those of a print or a screen, whose size says nothing
PROJECTED, METRE = 1, 9001  # GeoTIFF's codes


class PixelSize(NamedTuple):
    down: float
    across: float
    unit: str

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{side:.4g}" for side in self[:2])
        return f"{'×'.join(sides)} {self.unit}"


def _checked(down: Any, across: Any, unit: str) -> PixelSize | None:
    if not all(isinstance(side, int | float) for side in (down, across)):
        return None
    return PixelSize(abs(down), abs(across), unit) if 0 < abs(down * across) < math.inf else None


def _of_axes(header: Any) -> PixelSize | None:
    """Return the steps along the first two axes, if those are angles or lengths."""
    wcs = needed("astropy.wcs", "FITS")
    try:
        # It warns of each card that it mends. Only that kind is hidden, since other threads read too.
        with warnings.catch_warnings(action="ignore", category=wcs.FITSFixedWarning):
            axes = wcs.WCS(header).sub(2)
            steps, units = np.hypot(*axes.pixel_scale_matrix), axes.wcs.cunit
    except (ValueError, KeyError, AttributeError, MemoryError):  # a header's WCS is often broken
        return None
    for name, shown in (("arcsec", "arcsec"), ("um", "µm")):
        # A step of 1 is the standard's default, which a header without any has.
        if all(unit.is_equivalent(name) for unit in units) and (name == "um" or (steps != 1).any()):
            across, down = (float(s * u.to(name)) for s, u in zip(steps, units, strict=True))
            return _checked(down, across, shown)
    return None


def of_fits(header: Any) -> PixelSize | None:
    """Return the size by the header's WCS, or else by a card that states it."""
    stated = (_checked(header.get(key), header.get(key), "arcsec") for key in SCALE_CARDS)
    stepped = any(key in header for key in ("CDELT1", "CD1_1", "CD1_2", "PC1_1"))
    return (_of_axes(header) if stepped else None) or next(filter(None, stated), None)


def as_cards(size: PixelSize | None) -> dict[str, Any]:
    """Return the cards by which a new FITS file states this size."""
    if size is None:
        return {}
    if size.unit == "arcsec" and size.down == size.across:
        return {SCALE_CARDS[0]: size.down}
    unit = size.unit.replace("µ", "u")
    return {"CDELT1": size.across, "CDELT2": size.down, "CUNIT1": unit, "CUNIT2": unit}


def _of_ome(text: str) -> PixelSize | None:
    import tifffile  # slow to import

    images = tifffile.xml2dict(text)["OME"].get("Image", {})
    pixels = (images[0] if isinstance(images, list) else images).get("Pixels", {})
    sides = [pixels.get(f"PhysicalSize{axis}") for axis in "YX"]
    down, across = (MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit", "um"), 0) for axis in "YX")
    size = _checked(sides[0], sides[1], "µm")
    return size and _checked(size.down * down, size.across * across, "µm")


def of_tiff(file: Any, page: Any) -> PixelSize | None:
    """Return OME's size, a map's, ImageJ's, or else the resolution's if that is a microscope's."""
    if file.is_ome and (size := _of_ome(file.ome_metadata)):
        return size
    if (keys := page.geotiff_tags) and keys.get("GTModelTypeGeoKey") == PROJECTED:
        across, down, *_ = keys.get("ModelPixelScale", (0, 0))
        metres = keys.get("ProjLinearUnitsGeoKey", METRE) == METRE
        return _checked(down, across, "m") if metres else None
    if 282 not in page.tags or not all(page.resolution):
        return None
    named = MICRONS.get(str((file.imagej_metadata or {}).get("unit")), 0)
    length = named or {2: MICRONS["inch"], 3: MICRONS["cm"]}.get(page.resolutionunit, 0)
    across, down = (length / dots for dots in page.resolution)
    return _checked(down, across, "µm") if named or across < COARSEST_MICRONS else None
