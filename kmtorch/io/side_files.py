"""The files beside an image that say where it lies and what it holds."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from kmtorch.io.atomic import Opener
from kmtorch.io.formats import split_name
from kmtorch.io.picture import Picture

WORLD = ".wld"  # stands for every spelling of a world file
# They hold for any pixels on the same grid: the projection, and a satellite's camera model and notes.
CARRIED = ".prj", ".rpb", ".rpc", "_rpc.txt", ".imd"
# They describe the old pixels or name the old file.
LEFT = ".aux.xml", ".aux", ".ovr", ".rrd", ".msk", ".vrt", ".tab", ".hdr", ".xmp", ".xml", ".json"


def _world_endings(image: Path) -> list[str]:
    ending = image.suffix.lower()
    return [f"{ending[:2]}{ending[-1:]}w", f"{ending}w", WORLD]


def _found(image: Path, endings: list[str] | tuple[str, ...]) -> Iterator[tuple[str, Path]]:
    """Yield each ending that a file has, in either case, after the image's stem or its whole name."""
    starts = str(image.parent / split_name(image)[0]), str(image)
    for ending in endings:
        names = (start + own for start in starts for own in (ending, ending.upper()))
        for name in filter(os.path.isfile, names):
            yield ending, Path(name)
            break


def paths(image: Path) -> list[Path]:
    return [path for _, path in _found(image, (*_world_endings(image), *CARRIED, *LEFT))]


def attached(picture: Picture, image: Path, turned: bool) -> Picture:
    """Return the picture with its side files. If it was `turned` upright, none of them holds."""
    found = [(WORLD, path) for _, path in _found(image, _world_endings(image))][:1]
    found += _found(image, CARRIED)
    left = [path for _, path in (*found * turned, *_found(image, LEFT))]
    beside = tuple((ending, path.read_bytes()) for ending, path in found if not turned)
    lost = (*picture._metadata.lost, *(f"its side file {path.name}" for path in left))
    return replace(picture, _metadata=replace(picture._metadata, beside=beside, lost=lost))


def described(beside: tuple[tuple[str, bytes], ...]) -> list[str]:
    return ["its world file" if e == WORLD else f"its side file {e}" for e, _ in beside]


def write(
    image: Path, beside: tuple[tuple[str, bytes], ...], overwrite: bool, opener: Opener
) -> list[str]:
    """Write the side files of a result, and return those that another file was in the way of."""
    lost = []
    for ending, content in beside:
        own = _world_endings(image)[0] if ending == WORLD else ending
        path = image.with_name(split_name(image)[0] + own)
        if path.is_file() and path.read_bytes() == content:
            continue
        if os.path.lexists(path) and not overwrite:
            lost.append(f"{described(((ending, content),))[0]}, since another {path.name} exists")
        else:
            with opener(path) as file:
                file.write(content)
    return lost
