"""Reading and writing by name: the choice of format, and faults as one-line errors."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from kmtorch.config import checks, limits
from kmtorch.io import (
    arrays,
    fits,
    formats,
    npy,
    pnm,
    raster,
    side_files,
    tiff,
    tiff_writing,
    values,
)
from kmtorch.io import axes as names
from kmtorch.io.atomic import Opener, writing
from kmtorch.io.bayer import demosaic_pages
from kmtorch.io.picture import FileWarning, Metadata, Picture, alpha_remarks, blaming
from kmtorch.io.recording import Recording
from kmtorch.kernels.figures import Figures

PathLike = str | os.PathLike[str]
_SIGNATURES = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8",
    "WEBP": rb"RIFF....WEBP",
    "BMP": rb"BM",
    "AVIF": rb"....ftyp.*avi[fs]",
    "JPEG2000": rb"....jP  |\xff\x4f\xff\x51",
    "PNM": rb"P[1-6fF][\s#]",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "FITS": rb"SIMPLE|\x1f\x8b",
    "NPY": rb"\x93NUMPY",
}
_HEIC = rb"....ftyp(he[iv][cxms]|m[is]f1)"
_ANNOTATIONS = {
    "icc": "its colour profile",
    "cicp": "its colour primaries and transfer",
    "exif": "its EXIF",
    "xmp": "its XMP",
    "iptc": "its IPTC",
    "dpi": "its resolution",
}
_HOLDS = {
    "PNG": "icc cicp exif xmp dpi",
    "JPEG": "icc exif xmp iptc dpi",
    "WEBP": "icc exif xmp",
    "AVIF": "icc cicp exif xmp",
    "BMP": "dpi",
    "TIFF": "icc xmp iptc dpi",
}


def _named_format(path: Path) -> str:
    if foreign := formats.foreign_format(path):
        raise ValueError(f"it is {foreign}")
    if (kind := formats.format_of(path)) is None:
        raise ValueError(f"its name ends in none of {', '.join(formats.SUFFIXES)}")
    return kind


def _checked_format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(40)
    kind = _named_format(path)
    found = next((name for name, mark in _SIGNATURES.items() if re.match(mark, head, re.S)), None)
    if not head:
        raise ValueError("the file is empty")
    if found != kind:
        other = formats.HEIC if re.match(_HEIC, head, re.S) else "not an image"
        content = f"{found}; rename it" if found else other
        raise ValueError(f"it is named as {kind}, but its content is {content}")
    return kind


def warn(path: Path, remarks: Iterable[str]) -> None:
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", FileWarning, stacklevel=3)


def read(
    path: PathLike,
    *,
    max_pixels: int = limits.PIXELS,
    axes: str | None = None,
    bayer: str | None = None,
) -> Picture:
    """Read an image file.

    Args:
        path: The file.
        max_pixels: A file with more, over all its pages, is refused from its header.
        axes: Names for the axes of a TIFF, FITS or `.npy` file, outermost first, such as "TYX".
        bayer: The mosaic that grey pixels hold, such as "RGGB", or "none".

    Returns:
        Its pixels (pages, C, H, W) and metadata. Whatever was guessed gives a `FileWarning`.

    Raises:
        FileError: If the file is missing, damaged, too large or of an unknown format.

    Examples:
        >>> kmtorch.io.write("frame.png", torch.rand(3, 8, 10))
        >>> kmtorch.io.read("frame.png").pixels.shape
        torch.Size([1, 3, 8, 10])
    """
    path, axes = Path(path), None if axes is None else names.checked(axes)
    checks.whole("max_pixels", max_pixels, 1)
    bayer = None if bayer is None else formats.check_bayer("bayer", bayer)
    if formats.recording_format(path):
        recording = Recording(path, max_pixels=max_pixels, bayer=bayer)
        picture = recording._picture()
        warn(path, filter(None, [recording.remark]))
        return picture
    with blaming(path, "read it"):
        kind = _checked_format(path)
        if kind == "FITS":
            picture = fits.read(path, max_pixels, axes, bayer)
        elif stacked := {"TIFF": tiff.read, "NPY": npy.read}.get(kind):
            picture = stacked(path, max_pixels, axes)
        elif kind == "PNM":
            picture = pnm.read(path, max_pixels)
        else:
            picture = raster.read(path, kind, max_pixels)
        if bayer and bayer != "none" and kind != "FITS":
            picture = _in_colour(picture, bayer)
        picture = side_files.attached(picture, path, picture._metadata.turned)
        remarks = (*picture._remarks, *alpha_remarks(picture._metadata.alpha))
        picture = replace(picture, _remarks=remarks)
    warn(path, picture._remarks)
    return picture


def _in_colour(picture: Picture, pattern: str) -> Picture:
    """Demosaic a picture, and drop what its format keeps about grey pixels."""
    pixels, old = demosaic_pages(picture.pixels, pattern), picture._metadata
    metadata = replace(old, native=None, icc=None, own=(), lost=(*old.lost, *old.own))
    return replace(picture, pixels=pixels, _metadata=metadata)


def write(
    path: PathLike,
    pixels: Tensor,
    *,
    like: Picture | None = None,
    depth: str | None = None,
    overwrite: bool = False,
    history: str = "deblurred",
) -> None:
    """Write an image file, which appears whole or not at all.

    Whatever the file cannot keep is named in a `FileWarning`.

    Args:
        path: Its ending names the format.
        pixels: (H, W), (C, H, W) or (pages, C, H, W). For an integer depth they are rounded and
            clipped.
        like: A picture that lends its depth, axes, alpha and metadata.
        depth: Another depth, such as "uint16" or "float32".
        overwrite: Whether an existing file may be replaced.
        history: The text of a FITS file's HISTORY card.

    Raises:
        FileError: If the file exists, or its format cannot hold these pixels.

    Examples:
        >>> kmtorch.io.write("frame.tif", torch.rand(8, 10), depth="uint16")
        >>> kmtorch.io.read("frame.tif").dtype.name
        'uint16'
    """
    warn(Path(path), store(Path(path), pixels, like, depth, overwrite, history))


def _fitted(like: Picture, count: int) -> Picture:
    """Return `like` with this many pages: one for each burst, or else as many as it can give."""
    if count == len(like.pixels):
        return like
    groups, axes = names.bursts(like.axes)
    if count == len(groups):
        return like._select([group[0] for group in groups], axes)
    return like._select([min(page, len(like.pixels) - 1) for page in range(count)], {"I": count})


def _carried(like: Picture, kind: str, dtype: np.dtype[Any]) -> tuple[Metadata, list[str]]:
    """Return the metadata for a file of this kind and type, and the names of what it cannot hold."""
    old, own = like._metadata, like.format == kind
    white = old.white if own and dtype == like.dtype else None
    if deep_avif := kind == "AVIF" and dtype.itemsize > 1:
        white = white or 2**raster.AVIF_BITS - 1
    holds = "cicp" if deep_avif else _HOLDS.get(kind, "")
    lost = [text for name, text in _ANNOTATIONS.items() if getattr(old, name) and name not in holds]
    if (
        old.icc
        and kind in ("PNG", "JPEG")
        and (old.icc[16:20], like.pixels.shape[1]) == (b"RGB ", 1)
    ):
        lost.append("its RGB profile, which grey pixels cannot have")
        old = replace(old, icc=None)
    if white and kind == "TIFF" and not tiff_writing.can_pack():
        lost.append(f"its depth of {white.bit_length()} bits")
        white = None
    lost += [*old.lost, *(() if own else old.own)]
    bottom_up = old.bottom_up if own or old.bottom_up is None or kind == "NPY" else kind == "FITS"
    return replace(old, native=old.native if own else None, white=white, bottom_up=bottom_up), lost


def store(
    path: Path,
    pixels: Tensor,
    like: Picture | None,
    depth: str | None,
    overwrite: bool,
    history: str,
    psfs: Sequence[Figures | None] = (),
    opener: Opener = writing,
) -> list[str]:
    """Write as `write` does, and return the remarks. The pages' `psfs` go into a FITS header."""
    arrays.check_tensor(pixels, "pixels")
    pixels = pixels[(None,) * (4 - pixels.ndim)].detach().cpu()
    if like is not None and like.pixels.shape[1:] != pixels.shape[1:]:
        raise ValueError(
            f"pixels are {tuple(pixels.shape)}, but like's are {tuple(like.pixels.shape)}"
        )
    with blaming(path, "write it"):
        kind, remarks, packed = _named_format(path), list[str | None](), False
        if not overwrite and os.path.lexists(path):
            raise ValueError("it exists; pass overwrite=True to replace it")
        dtype = values.stored_dtype("PFM" if path.suffix.lower() == ".pfm" else kind, like, depth)
        source = _fitted(like, len(pixels)) if like else Picture(pixels, kind, dtype, Metadata())
        (metadata, lost), axes = _carried(source, kind, dtype), source.axes
        change = values.Rescaling()
        if like:
            if (mask := source.mask) is not None:
                pixels = pixels.where(mask | ~pixels.isnan(), source.pixels.to(pixels))
            pixels, remark, packed, change = values.converted(
                pixels, like, kind, dtype, metadata.white, depth is not None
            )
            measured = like._metadata.counts and kind in values.SCIENTIFIC or like.dtype.kind == "f"
            remarks += [remark, values.clipping(pixels, dtype) if measured and not packed else None]
        if metadata.bottom_up != source._metadata.bottom_up:
            pixels, psfs = pixels.flip(-2), [psf and psf._replace(angle=-psf.angle) for psf in psfs]
            lost = lost + side_files.described(metadata.beside)
            metadata = replace(metadata, beside=())
        marks = kind == "FITS" or (
            kind == "TIFF" and getattr(metadata.native, "missing", None) is not None
        )
        if dtype.kind != "f" and not marks and pixels.isnan().any():
            remarks.append(f"{kind} of {dtype.name} cannot mark missing pixels, so they are 0")
        if path.suffix.lower() in (".pgm", ".pbm") and pixels.shape[1] == 3:
            remarks.append("it is in colour, so its content is PPM; name it .ppm")
        lost += tiff_writing.losses(metadata, axes, dtype, change) if kind == "TIFF" else []
        suffix = path.suffix.lower()
        with opener(path) as file:
            if kind == "TIFF":
                tiff_writing.write(file, pixels, dtype, metadata, axes, change)
            elif kind == "FITS":
                header: dict[str, Any] = {"packed": packed, "note": history, "psfs": psfs}
                file.write(fits.encode(suffix, pixels, dtype, metadata, axes, **header))
            elif kind == "NPY":
                npy.write(file, pixels, dtype, metadata, axes)
            elif kind == "PNM":
                file.write(pnm.encode(pixels, dtype, metadata))
            else:
                file.write(raster.encode(suffix, kind, pixels, dtype, metadata))
            # Before the result appears, which a continued run takes as the sign that all is done.
            lost += side_files.write(path, metadata.beside, overwrite, opener)
    return [
        *filter(None, remarks),
        *([f"not kept from the input: {', '.join(lost)}"] if lost else []),
    ]
