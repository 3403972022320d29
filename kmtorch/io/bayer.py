"""Colour from a sensor's mosaic, by Malvar, He and Cutler's linear filters (ICASSP 2004)."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.io.formats import PATTERNS
from kmtorch.observe.repair import fill

SITES = [(slice(place // 2, None, 2), slice(place % 2, None, 2)) for place in range(4)]


def check_grey(grey: bool) -> None:
    if not grey:
        raise ValueError("it is in colour already, and so no Bayer mosaic")


def demosaic_pages(pages: Tensor, pattern: str) -> Tensor:
    """Return the colour images (P, 3, H, W) of mosaics (P, 1, H, W)."""
    check_grey(pages.shape[1] == 1)
    return torch.stack([demosaic(page[0], pattern) for page in pages])


def as_stored(pattern: str, shift: tuple[int, int], mosaic: Tensor) -> str:
    """Return a header's `pattern`, offset by `shift` (down, right), for the rows of `mosaic`.

    Writers disagree on whether it counts rows from the top. The greens tell: they agree.
    """
    if pattern not in PATTERNS:
        raise ValueError(f"its Bayer pattern {pattern!r} is none of {', '.join(PATTERNS)}")
    moved = "".join(pattern[place ^ (shift[0] % 2 * 2 + shift[1] % 2)] for place in range(4))
    a, b, c, d = (mosaic[site].double().nanmean() for site in SITES)
    greens, others = (a - d, b - c) if moved[0] == "G" else (b - c, a - d)
    return moved[2:] + moved[:2] if greens.abs() > 4 * others.abs() else moved


def guessed_patterns(mosaic: Tensor) -> tuple[str, str]:
    """Return the two patterns whose greens agree, first the one in which red is the brighter."""
    a, b, c, d = (mosaic[site].double().nanmean() for site in SITES)
    if (b - c).abs() < (a - d).abs():
        return ("RGGB", "BGGR") if a > d else ("BGGR", "RGGB")
    return ("GRBG", "GBRG") if b > c else ("GBRG", "GRBG")


def sampled(images: Tensor, pattern: str) -> Tensor:
    """Return the mosaics (P, 1, H, W) that a sensor would record of images (P, 3, H, W)."""
    mosaics = torch.empty_like(images[:, :1])
    for site, colour in zip(SITES, pattern, strict=True):
        mosaics[:, 0, *site] = images[:, "RGB".index(colour), *site]
    return mosaics


def demosaic(mosaic: Tensor, pattern: str) -> Tensor:
    """Return the colours (3, H, W) of a mosaic (H, W). A missing pixel stays missing."""
    if not (known := mosaic.isfinite()).all():
        filled = mosaic.where(known, 0)
        for site in SITES:
            filled[site] = fill(filled[site], known[site].to(mosaic.dtype))
        return demosaic(filled.nan_to_num(0, 0, 0), pattern).where(known, mosaic)
    rows, columns = mosaic.shape
    if min(rows, columns) < 3:
        raise ValueError(f"a colour mosaic of {rows}×{columns} pixels is too small")
    padded = functional.pad(mosaic[None], [2] * 4, mode="reflect")[0]

    def pair(down: int, across: int) -> Tensor:
        ahead, behind = (
            padded[2 + y : 2 + y + rows, 2 + x : 2 + x + columns]
            for y, x in ((down, across), (-down, -across))
        )
        return ahead + behind

    # Each is a plain mean of the wanted colour, corrected by the curvature of the pixel's own.
    bend_x, bend_y = 2 * mosaic - pair(0, 2), 2 * mosaic - pair(2, 0)
    corners = pair(1, 1) + pair(1, -1)
    around = (pair(0, 1) + pair(1, 0)) / 4 + (bend_x + bend_y) / 8
    diagonal = corners / 4 + 3 * (bend_x + bend_y) / 16
    beside = pair(0, 1) / 2 + (4 * mosaic - corners + bend_x - bend_y / 2) / 8
    above = pair(1, 0) / 2 + (4 * mosaic - corners + bend_y - bend_x / 2) / 8

    image = torch.empty(3, rows, columns, dtype=mosaic.dtype, device=mosaic.device)
    for place, (site, own) in enumerate(zip(SITES, pattern, strict=True)):
        for channel, colour in enumerate("RGB"):
            if colour == own:
                source = mosaic
            elif own == "G":
                source = beside if pattern[place ^ 1] == colour else above
            else:
                source = around if colour == "G" else diagonal
            image[channel][site] = source[site]
    return image
