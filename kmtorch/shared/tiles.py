"""The pieces of many images that their one blur is fitted on."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method
from kmtorch.estimate.support import MeasuredSupport
from kmtorch.observe.observation import rows_of
from kmtorch.observe.scene import RegionOfInterest, Scene
from kmtorch.ops.grouping import groups

SIDE = 128  # px, for a grid of 31. Many small tiles show more kinds of edge than a few large ones
CLEAR = 3  # times the least structure of an image; among many tiles, noise alone reaches that least
PIXELS = 32 * SIDE**2  # in all; more no longer improve the estimate


class Tile(NamedTuple):
    """A piece of one image, on that image's scale from 0 to 1."""

    pixels: Tensor  # (C, h, w), NaN where the blur model does not hold
    variance: Tensor  # (), of its noise
    middle: tuple[float, float]  # its row and column, as shares of the frame
    worth: float  # above 0 if it has edges in both directions
    rank: int  # by that, among its image's tiles
    image: int = 0

    @property
    def digest(self) -> bytes:
        return hashlib.blake2s(self.pixels.cpu().numpy().tobytes()).digest()


def tiles_of(roi: RegionOfInterest, method: Method) -> list[list[Tile]]:
    """Cut each image into tiles, and return them with the best first."""
    side, each = SIDE * max(1, method.support.size / 31), dict[int, list[Tile]]()
    for wide, rows in groups((roi.spectrum.radius.flatten() > MeasuredSupport.radius).tolist()):
        own = _cut(rows_of(roi, rows), method, side * (1 + wide))
        each |= dict(zip(rows, own, strict=True))
    return [each[row] for row in range(len(each))]


def _cut(roi: RegionOfInterest, method: Method, side: float) -> Iterator[list[Tile]]:
    images, shape = len(roi.frames), roi.frames.shape[-2:]
    down, across = (max(1, round(length / side)) for length in shape)
    height, width, count = shape[0] // down, shape[1] // across, down * across

    def cut(planes: Tensor) -> Tensor:
        pieces = planes.unfold(2, height, height).unfold(3, width, width)[:, :, :down, :across]
        return pieces.movedim(1, 3).flatten(0, 2)

    # A clipped star is wider than the blur, but a white page is only as bright as it can be.
    values, known = cut(roi.frames[:, 0]), cut((roi.known > 0.5) & (roi.clipped * roi.sky == 0))
    variance = roi.variance.repeat_interleave(count, 0)
    scene = Scene(values[:, None], known, variance, roi.sky, roi.night, roi.spectrum)
    worth = method.judge.structure.margin(scene).div(CLEAR).clamp_min(1).log()
    worths = (worth * ops.average(known.to(worth)).flatten()).view(images, count).tolist()
    pixels = values.where(known, torch.nan).unflatten(0, (images, count))
    for own, noise, each in zip(pixels, roi.variance.flatten(), worths, strict=True):
        order = sorted(range(count), key=lambda n: -each[n])
        middles = (((n // across + 0.5) / down, (n % across + 0.5) / across) for n in order)
        yield [
            Tile(own[n], noise, middle, each[n], rank)
            for rank, (n, middle) in enumerate(zip(order, middles, strict=True))
        ]


def best(tiles: Iterable[Tile]) -> list[Tile]:
    """Return as many as are worth fitting on. No image gives a second before each has given one."""
    kept, room = [], PIXELS
    for tile in sorted(tiles, key=lambda tile: (tile.rank, -tile.worth)):
        if tile.worth > 0 and room > 0:
            kept.append(tile._replace(pixels=tile.pixels.clone()))  # a view would keep its batch
            room -= tile.pixels[0].numel()
    return kept
