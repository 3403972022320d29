"""Colour from a sensor's mosaic, by Malvar, He and Cutler's linear filters (ICASSP 2004)."""

import torch
from torch import Tensor
from torch.nn import functional


def demosaic(mosaic: Tensor, pattern: str) -> Tensor:
    """(H, W) -> (3, H, W). `pattern` names the first 2×2 pixels row by row, as in "RGGB"."""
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
    for place, own in enumerate(pattern):
        site = slice(place // 2, None, 2), slice(place % 2, None, 2)
        for channel, colour in enumerate("RGB"):
            if colour == own:
                source = mosaic
            elif own == "G":
                source = beside if pattern[place ^ 1] == colour else above
            else:
                source = around if colour == "G" else diagonal
            image[channel][site] = source[site]
    return image
