"""The pairs of a set that has no `pairs.csv`, as the public ones are laid out."""

import re
from collections.abc import Iterator
from pathlib import Path

from kmtorch.io.formats import format_of, split_name

BLURRED = ("blur", "blurred", "blurry", "input", "inputs", "lq", "source")
SHARP = ("sharp", "target", "targets", "gt", "groundtruth", "ground_truth", "hq", "clean")
_ROLE = re.compile(rf"^({'|'.join(BLURRED + SHARP)})[-_.]|[-_.]({'|'.join(BLURRED + SHARP)})$")


def _images(folder: Path) -> list[Path]:
    found = (p for p in sorted(folder.rglob("*")) if p.is_file() and format_of(p))
    return [p for p in found if not any(n.startswith(".") for n in p.relative_to(folder).parts)]


def _key(path: Path, folder: Path) -> str:
    """Return a file's place in `folder`, without its ending or a word that only names its role."""
    return (
        path.relative_to(folder).parent / _ROLE.sub("", split_name(path)[0].casefold())
    ).as_posix()


def _sides(folder: Path) -> Iterator[tuple[Path, Path]]:
    """Yield each pair of folders of blurred and of sharp images, at any depth."""
    inner = [p for p in sorted(folder.iterdir()) if p.is_dir() and not p.name.startswith(".")]
    blurred, sharp = (
        [p for p in inner if p.name.casefold() in names] for names in (BLURRED, SHARP)
    )
    if not (blurred and sharp):
        yield from (
            pair
            for part in inner
            if not part.is_symlink() or part.resolve() not in folder.resolve().parents
            for pair in _sides(part)
        )
        return
    for role, found in (("blurred", blurred), ("sharp", sharp)):
        if len(found) > 1:
            raise ValueError(f"both {found[0]} and {found[1].name} could hold the {role} images")
    yield blurred[0], sharp[0]


def _partner(path: Path, key: str, sharp: dict[str, list[Path]], side: Path) -> Path:
    """Find the sharp image of this name, or else the longest name that begins it."""
    starts = [key, *(key[: cut.start()] for cut in reversed(list(re.finditer(r"[-_./ ]", key))))]
    found = next((sharp[start] for start in starts if start in sharp), [])
    if not found:
        raise ValueError(f"{side} has no image that is named like {path}")
    if len(found) > 1:
        raise ValueError(f"both {found[0]} and {found[1].name} could be the sharp image of {path}")
    return found[0]


def laid_out(folder: Path) -> Iterator[tuple[str, Path, Path]]:
    """Yield each pair's name, blurred image and sharp image."""
    if not (sides := list(_sides(folder))):
        raise ValueError(
            f"it has no pairs.csv, and no folder named {', '.join(BLURRED)} "
            f"beside one named {', '.join(SHARP)}"
        )
    for blurred, side in sides:
        sharp: dict[str, list[Path]] = {}
        for path in _images(side):
            sharp.setdefault(_key(path, side), []).append(path)
        for path in _images(blurred):
            place = blurred.parent.relative_to(folder) / path.relative_to(blurred).parent
            yield (
                (place / split_name(path)[0]).as_posix(),
                path,
                _partner(path, _key(path, blurred), sharp, side),
            )
