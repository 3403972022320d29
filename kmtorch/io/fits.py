"""FITS, through astropy. Rows stay in their stored order, so the WCS holds."""

import gzip
import math
import re
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import __version__
from kmtorch.io import axes as names
from kmtorch.io import bayer, fits_values, pixel_sizes
from kmtorch.io.picture import Array, Metadata, Picture, check_size, page_axes, to_pixels
from kmtorch.kernels.figures import Figures, typical
from kmtorch.libraries import needed

BLOCK = 2880
# The first of each is what is written. The others are the standard's names.
_AXIS_TYPES = {
    "S": ("BAND", "RGB", "COLOR", "COLOUR"),
    "T": ("TIME", "UTC", "TAI", "TT", "TDB", "GPS", "MJD", "JD"),
    "I": ("FRAME",),
    "Z": ("DEPTH",),
    "C": (
        "CHANNEL",
        "FREQ",
        "ENER",
        "WAVN",
        "VRAD",
        "WAVE",
        "VOPT",
        "ZOPT",
        "AWAV",
        "VELO",
        "FELO",
    ),
    "P": ("STOKES",),
    "R": ("IMAGE",),
}
# Extensions that go with an image, and are not meant to be deblurred.
_COMPANIONS = (
    r"ERR(OR)?|DQ|VAR\w*|WHT|WEIGHTS?|MASK|FLAGS?|UNCERT|SIGMA|CTX|CON|AREA|SAMP|TIME|\w+ARR"
)
ASSUMED_COLOUR = "its three planes are taken as red, green and blue; for frames, give --axes TYX"


class _Source(NamedTuple):
    content: bytes  # the whole file, so that other extensions are written back as they were
    positions: list[int]
    letters: str  # of each of those
    dtype: np.dtype[Any]
    packed: bool
    mosaic: str | None


def _astropy() -> Any:
    return needed("astropy.io.fits", "FITS")


def _label(units: Any, index: int) -> str:
    return f"{index} ({units[index].name})" if units[index].name else str(index)


def _chosen(units: Any) -> tuple[list[int], list[int]]:
    """Return the extensions named SCI, or else like the first, and the other real images."""
    images = [
        i for i, u in enumerate(units) if u.is_image and len(u.shape) >= 2 and math.prod(u.shape)
    ]
    if not images:
        raise ValueError("it holds no image, or is truncated")
    stems = {i: re.sub(r"[\W\d_]", "", units[i].name) for i in images}
    plain = [i for i in images if not re.fullmatch(_COMPANIONS, stems[i])] or images[:1]
    first = next((i for i in images if stems[i] == "SCI"), plain[0])
    alike = [i for i in images if stems[i] == stems[first] and (stems[i] or i == first)]
    alike = [i for i in alike if units[i].shape == units[first].shape]
    return alike, [i for i in plain if i not in alike]


def _letters(header: Any, shape: tuple[int, ...]) -> tuple[str, bool]:
    """Return the letters of an image's axes, and whether colour is only assumed."""
    kinds = [str(header.get(f"CTYPE{n}", "")).upper() for n in range(len(shape), 2, -1)]
    words = (re.split(r"[-\s]", kind)[0] for kind in kinds)
    found = [next((k for k, known in _AXIS_TYPES.items() if w in known), None) for w in words]
    if len(shape) == 3 and found == [None]:
        if shape[0] == 3:
            return "SYX", not any("RGB" in str(header.get(k)) for k in ("CSPACE", "COLORSPC"))
        if shape[2] == 3:
            return "YXS", False
    return names.distinct(found) + "YX", False


def _mosaic(header: Any, pixels: Tensor, named: str | None) -> str | None:
    if named:
        return None if named == "none" else named
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if pixels.shape[1] > 1 or pattern in ("", "NONE", "INVALID", "MONO", "FALSE"):
        return None
    shift = int(header.get("YBAYROFF", 0)), int(header.get("XBAYROFF", 0))
    return bayer.as_stored(pattern, shift, pixels[0, 0])


def _content(path: Path, max_pixels: int) -> tuple[bytes, bool]:
    """Return the bytes of the file's units, and whether records follow, which astropy refuses."""
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with (
        _astropy().open(path, memmap=False, lazy_load_hdus=True) as units,
        opener(path, "rb") as file,
    ):
        end = 0
        for unit in units:
            if unit.is_image and unit.shape:
                check_size(math.prod(unit.shape), max_pixels)
            end = unit.fileinfo()["datLoc"] + unit.fileinfo()["datSpan"]
            file.seek(end)
            if (following := file.read(BLOCK))[:8] != b"XTENSION":
                file.seek(0)
                return file.read(end), bool(following.strip(b"\0 "))
        file.seek(0)
        return file.read(), False


def read(path: Path, max_pixels: int, axes: str | None, pattern: str | None) -> Picture:
    content, trailing = _content(path, max_pixels)
    with _astropy().open(BytesIO(content), do_not_scale_image_data=True) as units:
        positions, others = _chosen(units)
        last = units.fileinfo(len(units) - 1)
        if len(content) <= last["datLoc"] + last["datSpan"] - BLOCK:
            raise ValueError("the file is truncated")
        check_size(sum(math.prod(units[i].shape) for i in positions), max_pixels)
        parts = {i: fits_values.decode(np.array(units[i].data), units[i].header) for i in positions}
        header, first = units[positions[0]].header, parts[positions[0]]
        kinds = {i: (part.stored.dtype, part.packed) for i, part in parts.items()}
        others += [i for i in positions if kinds[i] != kinds[positions[0]]]
        positions = [i for i in positions if i not in others]
        left = ", ".join(_label(units, i) for i in sorted(others))
        own = ("its FITS header",) + ("its other extensions",) * (len(units) > len(positions) + 1)
    letters, assumed = (axes, False) if axes else _letters(header, first.stored.shape)
    each = []
    for stored, gaps, _ in (parts[i] for i in positions):
        planes, pages = names.split(stored, letters)
        each.append(to_pixels(planes))
        if gaps is not None:
            each[-1][torch.from_numpy(names.split(gaps, letters)[0]).movedim(-1, 1)] = torch.nan
    pixels = torch.cat(each) if len(each) > 1 else each[0]

    remarks = [ASSUMED_COLOUR] * assumed
    if left:
        remarks.append(f"the image in extension {left} differs in name or size, and is not read")
    if mosaic := _mosaic(header, pixels, pattern):
        pixels = bayer.demosaic_pages(pixels, mosaic)
        remarks.append(f"it is a Bayer mosaic ({mosaic}), and is read in colour")
    source = _Source(content, positions, letters, first.stored.dtype, first.packed, mosaic)
    bottom_up = str(header.get("ROWORDER", "")).strip().upper() != "TOP-DOWN"
    size = pixel_sizes.of_fits(header)
    metadata = Metadata(
        counts=True,
        has_unit=bool(header.get("BUNIT")),
        bottom_up=bottom_up,
        pixel_size=size,
        native=source,
        own=own,
        lost=("its trailing records",) * trailing,
    )
    pages = pages if len(each) == 1 else {"R": len(each)} | pages
    return Picture(pixels, "FITS", source.dtype, metadata, pages, tuple(remarks))


def oversampling(picture: Picture) -> float:
    """Return how many times finer than the detector a model of a telescope's PSF is sampled."""
    source: _Source = picture._metadata.native
    header = _astropy().getheader(BytesIO(source.content), source.positions[0])
    return float(header.get("OVERSAMP", 1))


def _unit(raw: Array, cards: fits_values.Cards, old: Any, position: int, note: str) -> Any:
    fits, header = _astropy(), old.copy()
    for key in fits_values.STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    unit = (fits.ImageHDU if position else fits.PrimaryHDU)(
        np.ascontiguousarray(raw), header, do_not_scale_image_data=True
    )
    unit.header.update(cards)
    unit.header.add_history(f"kmtorch {__version__}: {note}")
    return unit


def _describe_psf(header: Any, psf: Figures | None) -> None:
    if psf is not None:
        header["PSF_FWHM"] = round(psf.fwhm, 3), "[pixel] of the PSF that kmtorch removed"
        header["PSF_ELL"] = round(psf.ellipticity, 3), "its 1 - b/a"
        # Axis 2 counts rows, so it points down.
        header["PSF_ANG"] = round(-math.degrees(psf.angle), 1), "[deg] its a, from axis 1 to axis 2"


def _compressed(unit: Any) -> Any:
    """Compress a unit without loss. fpack's usual way would quantise floats again."""
    floats = unit.data.dtype.kind == "f"
    method = "GZIP_2" if floats or unit.data.dtype.itemsize > 4 else "RICE_1"
    packed = _astropy().CompImageHDU(
        unit.data, unit.header, compression_type=method, quantize_level=0
    )
    packed.header.update({k: unit.header[k] for k in ("BSCALE", "BZERO") if k in unit.header})
    return packed


def _new_cards(letters: str, axes: dict[str, int], bottom_up: bool | None) -> fits_values.Cards:
    cards = {} if bottom_up is None else {"ROWORDER": "BOTTOM-UP" if bottom_up else "TOP-DOWN"}
    for number, letter in enumerate(letters[-3::-1], 3):
        if letter in _AXIS_TYPES:
            cards[f"CTYPE{number}"] = _AXIS_TYPES[letter][letter == "S" and axes["S"] == 3]
    return cards


def encode(
    suffix: str,
    pixels: Tensor,
    dtype: np.dtype[Any],
    metadata: Metadata,
    axes: dict[str, int],
    *,
    packed: bool,
    note: str,
    psfs: Sequence[Figures | None] = (),
) -> bytes:
    """Return the file's bytes. Pixels that are `packed` are in their own units, under a scale.

    `psfs` has an entry for each page, with y up from the first row as in a `Mixture`.
    """
    fits = _astropy()
    source: _Source | None = metadata.native
    if metadata.alpha is not None:
        raise ValueError("FITS cannot hold alpha; write a TIFF")
    units, positions, letters = fits.HDUList([fits.PrimaryHDU()]), [0], None
    if source:
        units = fits.open(BytesIO(source.content), do_not_scale_image_data=True)
        positions = source.positions
        if source.mosaic:
            pixels, axes = bayer.sampled(pixels, source.mosaic), axes | {"S": 1}
        if len(positions) > 1 and axes.get("R") != len(positions):
            raise ValueError(f"like has {len(positions)} extensions, and needs pages for each")
        axes = {k: n for k, n in axes.items() if k != "R" or len(positions) == 1}
        letters = names.fitted(source.letters, axes)
    new: fits_values.Cards = {}
    if letters is None:
        letters = "".join(page_axes(axes)) + "S" * (axes["S"] > 1) + "YX"
        new = _new_cards(letters, axes, metadata.bottom_up)
        new |= {} if source else pixel_sizes.as_cards(metadata.pixel_size)

    checksum, same = "CHECKSUM" in units[positions[0]].header, source and dtype == source.dtype
    pages = len(pixels) // len(positions)
    for number, (position, own) in enumerate(zip(positions, pixels.split(pages), strict=True)):
        old = units[position].header
        if packed:
            raw, cards = fits_values.pack(own, 8 * dtype.itemsize, {})
        elif source and same and source.packed:
            raw, cards = fits_values.pack(own, old["BITPIX"], old)
        else:
            raw, cards = fits_values.encode(own, dtype, old.get("BLANK") if same else None)
        unit = _unit(names.joined(raw, letters, axes), cards | new, old, position, note)
        _describe_psf(unit.header, typical(psfs[number * pages : (number + 1) * pages]))
        units[position] = _compressed(unit) if suffix == ".fz" else unit
    if not isinstance(units[0], fits.PrimaryHDU):
        units = fits.HDUList([fits.PrimaryHDU(), *units])
    buffer = BytesIO()
    units.writeto(buffer, output_verify="ignore", checksum=checksum)
    content = buffer.getvalue()
    return gzip.compress(content, 4) if suffix == ".gz" else content
