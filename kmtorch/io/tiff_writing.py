"""Writing TIFF, laid out like its source."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from torch import Tensor

from kmtorch.io import annotations, gdal, tiff_stacks, tiff_tags
from kmtorch.io import tiff_colours as colours
from kmtorch.io.picture import Array, Metadata, page_axes, to_stored, upright
from kmtorch.io.tiff import DEFLATE, Layout, is_lab, opacity
from kmtorch.io.values import Rescaling
from kmtorch.libraries import needed

CLASSIC_BYTES = 2**31  # a larger file gets 64-bit offsets, or for ImageJ a single directory
_NO_TAGS = tiff_tags.Tags([], b"", b"", [])


def _plain_layout(pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata) -> Layout:
    bands, alphas = pixels.shape[1], 0 if metadata.alpha is None else metadata.alpha.shape[-1]
    named = 4 if metadata.cmyk else 3 if bands == 3 else 1
    options: dict[str, Any] = {
        "photometric": {4: colours.CMYK, 3: colours.RGB, 1: colours.GREY}[named],
        "planarconfig": 1 if bands + alphas > 1 else None,
        "extrasamples": [0] * (bands - named) + [2] * alphas or None,
        "compression": DEFLATE,
        "resolution": metadata.dpi,
    }
    if (size := metadata.pixel_size) and size.unit == "µm":
        options |= {
            "resolution": (1e4 / size.across, 1e4 / size.down),
            "resolutionunit": "CENTIMETER",
        }
    return Layout(options, list(range(bands + alphas)), dtype, {})


def _at_another_depth(layout: Layout, bands: int) -> Layout:
    """Return the layout as plain grey or RGB, if its colours depend on the type's range."""
    photometric = layout.options["photometric"]
    if photometric in (colours.GREY, colours.RGB, colours.CMYK):
        return layout
    plain = {"photometric": colours.RGB if bands == 3 else colours.GREY}
    return replace(layout, options=layout.options | plain | {"colormap": None, "iccprofile": None})


def _samples(pixels: Tensor, dtype: np.dtype[Any], metadata: Metadata, layout: Layout) -> Array:
    missing, photometric, alpha = layout.missing, layout.options["photometric"], metadata.alpha
    if missing is not None and not _holds(dtype, missing):
        if pixels.isnan().any():
            raise ValueError(f"{dtype} cannot hold the no-data value {missing}")
        missing = None
    if layout.premultiplied and alpha is not None:
        pixels = pixels * opacity(alpha).to(pixels.device)
    if photometric == colours.WHITE_IS_ZERO:
        pixels = colours.inverted(pixels, dtype)
    stored = to_stored(pixels, dtype, alpha, missing, metadata.white)
    if is_lab(photometric, pixels.shape[1]):
        stored[..., :3] = colours.to_lab(pixels, dtype, photometric)
    if layout.order != sorted(layout.order):
        stored = stored[..., layout.order]
    stored = upright(stored, layout.orientation, undo=True)
    if stored.shape[-1] == 1:
        return stored[..., 0]
    return np.moveaxis(stored, -1, 1) if layout.options["planarconfig"] == 2 else stored


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    return dtype.kind == "f" or np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _for_values(
    tags: tiff_tags.Tags, layout: Layout, dtype: np.dtype[Any], change: Rescaling
) -> tiff_tags.Tags:
    """Return the tags for values of this type, which have undergone this `change`."""
    stale = [tiff_tags.NO_DATA] * (layout.missing is not None and not _holds(dtype, layout.missing))
    kept = [tag for tag in tags.kept if tag[0] not in stale]
    if change != Rescaling():
        kept = [
            (*tag[:3], gdal.rescaled(tag[3], change), True) if tag[0] == tiff_tags.GDAL else tag
            for tag in kept
            if tag[0] not in tiff_tags.IMAGEJ  # they hold each channel's display range
        ]
    return tags._replace(kept=kept)


def _page_tags(
    layout: Layout,
    metadata: Metadata,
    axes: dict[str, int],
    dtype: np.dtype[Any],
    change: Rescaling,
) -> list[tiff_tags.Tags]:
    """Return the tags of each directory that has tags of its own."""
    resized = page_axes(axes) != {k: n for k, n in layout.axes.items() if n > 1}
    first, *rest = (_for_values(tags, layout, dtype, change) for tags in layout.tags or [_NO_TAGS])
    new = axes if resized else None, dtype if dtype != layout.dtype else None
    text = tiff_stacks.updated(first.description, *new)
    entries = tiff_stacks.shaped_entries(text)
    stale = entries is not None and (resized or "truncated" in entries)
    if stale or (not text and page_axes(axes) and len(layout.tags) < 2):
        planar = layout.options["planarconfig"] == 2
        sides = axes | {"Y": axes["X"], "X": axes["Y"]} if layout.orientation > 4 else axes
        text = tiff_stacks.shaped(sides, len(layout.order), planar, entries or {})
    kept = [tag for tag in first.kept if not (resized and tag[0] in tiff_tags.IMAGEJ)]
    for code, value in ((tiff_tags.XMP, metadata.xmp), (tiff_tags.IPTC, metadata.iptc)):
        kept += (
            [(code, 1 if code == tiff_tags.XMP else 7, len(value), value, True)] if value else []
        )
    # Tags that every page needs to be read rightly.
    shared = [tag for tag in kept if tag[0] in (annotations.ORIENTATION, tiff_tags.NO_DATA)]
    others = [] if resized else rest
    return [first._replace(kept=kept, description=text), *others, _NO_TAGS._replace(kept=shared)]


def losses(
    metadata: Metadata, axes: dict[str, int], dtype: np.dtype[Any], change: Rescaling
) -> list[str]:
    """List what a TIFF source loses by these new axes and this new type."""
    layout: Layout | None = metadata.native
    if layout is None:
        return []
    first = layout.tags[0]
    resized = np.prod([*layout.axes.values()]) != np.prod([*page_axes(axes).values()])
    lost = ["ImageJ's labels and colour tables"] * bool(
        (resized or change != Rescaling()) and any(tag[0] in tiff_tags.IMAGEJ for tag in first.kept)
    )
    lost += ["its mask"] * bool(resized and layout.masks is not None)
    calibrated = tiff_stacks.is_imagej(first.description) and b"\ncf=" in first.description
    return lost + ["ImageJ's calibration of its values"] * (calibrated and dtype != layout.dtype)


def can_pack() -> bool:
    """Tell whether imagecodecs can write samples of 10 to 14 bits. Older versions only read them."""
    try:
        needed("imagecodecs", "packing").packints_encode(np.zeros(4, np.uint16), 12)
    except (NotImplementedError, ImportError):
        return False
    return True


def write(
    file: BinaryIO,
    pixels: Tensor,
    dtype: np.dtype[Any],
    metadata: Metadata,
    axes: dict[str, int],
    change: Rescaling,
) -> None:
    layout: Layout = metadata.native or _plain_layout(pixels, dtype, metadata)
    layout = layout if dtype == layout.dtype else _at_another_depth(layout, pixels.shape[1])
    stored = _samples(pixels, dtype, metadata, layout)
    tags = _page_tags(layout, metadata, axes, dtype, change)
    options: dict[str, Any] = {"iccprofile": metadata.icc, "metadata": None} | layout.options
    imagej, large = tiff_stacks.is_imagej(tags[0].description), stored.nbytes > CLASSIC_BYTES
    bits = metadata.white and metadata.white.bit_length()
    if imagej or bits:  # ImageJ reads its planes in one run, and packed bits take no codec
        options |= {"compression": None, "tile": None, "bitspersample": bits}

    def own(tags: tiff_tags.Tags) -> dict[str, Any]:
        texts = {"description": tags.description, "software": tags.software}
        return {"extratags": tags.kept} | {key: text for key, text in texts.items() if text}

    # Packed bits have no byte order, but tifffile would swap the samples before it packs them.
    form: dict[str, Any] = {"byteorder": "<" if bits else layout.byteorder, "ome": False}
    if imagej and large:
        with tifffile.TiffWriter(file, imagej=True, **form) as out:
            single: dict[str, Any] = options | {
                "metadata": {},
                "truncate": True,
                "extratags": tags[0].kept,
            }
            out.write(stored, **single)
            out.overwrite_description(tags[0].description.decode("latin-1"))
        return
    with tifffile.TiffWriter(file, bigtiff=large, **form) as out:
        if imagej:
            out.write(stored, **options, **own(tags[0]))
            return
        masks = (
            layout.masks if layout.masks is not None and len(layout.masks) == len(stored) else ()
        )
        for index, page in enumerate(stored):
            out.write(page, **options, **own(tags[min(index, len(tags) - 1)]))
            for mask in masks[index : index + 1]:
                out.write(mask, photometric="mask", subfiletype=4, metadata=None)
