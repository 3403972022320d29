"""Where the benchmark's sharp scenes come from. The parts for fitting and judging share none."""

import hashlib
import random
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import io, ops, simulate
from kmtorch.io.formats import format_of
from kmtorch.simulate import plain_scenes
from kmtorch.simulate.landscapes import street

PARTS = ("judge", "fit")
LEAST_SIDE = 48  # px, of a user's scene
# Each with its weight among the cases.
DRAWN: dict[str, tuple[Callable[[int, int], Tensor], int]] = {
    "leaves": (simulate.dead_leaves, 7),
    "street": (street, 2),
    "text": (simulate.text_page, 2),
    "stars": (simulate.star_field, 2),
    "cells": (simulate.cells, 2),
    "spacecraft": (simulate.spacecraft, 2),
    "sign": (plain_scenes.sign, 1),
    "lines": (plain_scenes.straight_lines, 2),
    "graphic": (plain_scenes.graphic, 1),
    "terrain": (plain_scenes.terrain, 1),
    "beads": (plain_scenes.beads, 1),
}


class Photograph(NamedTuple):
    path: Path
    label: str  # its subfolder, under which it is reported
    digest: str


def photographs(folder: Path, part: str) -> list[Photograph]:
    """Return every second image, in an order that follows from the files' bytes, not their names."""
    if not folder.is_dir():
        raise ValueError(f"{folder}: the scenes must be a folder of sharp images")
    found = {}
    for path in sorted(folder.rglob("*")):
        first, *rest = names = path.relative_to(folder).parts
        if path.is_file() and format_of(path) and not any(n.startswith(".") for n in names):
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
            found[digest] = Photograph(path, first if rest else folder.resolve().name, digest)
    own = [found[digest] for digest in sorted(found)][PARTS.index(part) :: len(PARTS)]
    if not own:
        raise ValueError(
            f"{folder}: it holds {len(found)} different images, which leaves none to {part} on"
        )
    return own


def _read(path: Path) -> Tensor:
    pixels = io.read(path).pixels[0].float()
    if len(pixels) not in (1, 3) or min(pixels.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"{path}: a scene must be grey or RGB, and at least {LEAST_SIDE} px a side"
        )
    pixels = pixels.nan_to_num(0, 0, 0).clamp_min(0)
    peak = float(pixels.max())
    if peak == float(pixels.min()):
        raise ValueError(f"{path}: it is blank")
    # Counts, or a deep file that uses little of its range.
    return pixels if 0.25 <= peak <= 1 else pixels / peak


def _cropped(image: Tensor, side: int, pick: random.Random) -> Tensor:
    """Cut out a random square. An image that is too small is mirrored at its borders."""
    for dim in (-2, -1):
        length = image.shape[dim]
        start = pick.randint(*sorted((0, length - side)))
        folded = torch.arange(start, start + side, device="cpu") % (2 * length)
        image = image.index_select(dim, folded.minimum(2 * length - 1 - folded))
    return image


def scene(own: list[Photograph] | None, side: int, pick: random.Random) -> tuple[str, Tensor]:
    """Return a label and an image (C, side, side), which is drawn or cut from the user's `own`."""
    if own is None:
        (name,) = pick.choices(list(DRAWN), [weight for _, weight in DRAWN.values()])
        whole = max(side, 200) if name == "street" else side  # its windows need the room
        return name, _cropped(DRAWN[name][0](whole, pick.getrandbits(60)), side, pick)
    chosen = pick.choice(own)
    image = _read(chosen.path)
    # Half are reduced, which takes out the photograph's own softness.
    zoom = min(1, max(pick.choice((1, pick.uniform(0.4, 0.8))), side / min(image.shape[1:])))
    image = ops.resize(image, (round(zoom * image.shape[1]), round(zoom * image.shape[2])))
    return chosen.label, _cropped(image.clamp(0, 1), side, pick)
