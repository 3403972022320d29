"""A folder's record of the files that kmtorch wrote there, and of the inputs that made them."""

import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import BinaryIO

from kmtorch.config import checks
from kmtorch.io import atomic
from kmtorch.io.formats import split_name

NAME, VERSION = ".kmtorch.jsonl", 1
Sources = tuple[str, ...]  # the digests of the inputs that made a file


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def numbered(path: Path) -> Iterator[Path]:
    """Yield `path`, and then its name with _2, _3 and so on."""
    yield path
    stem, ending = split_name(path)
    for number in itertools.count(2):
        yield path.with_name(f"{stem}_{number}{ending}")


class Manifest:
    """Files are known by their bytes, so one that a user has edited or replaced is the user's."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / NAME
        self._files: dict[str, dict[str, Sources]] = {}
        self._made: dict[Sources, dict[str, None]] = {}
        for line in self.path.read_bytes().splitlines() if self.path.is_file() else ():
            try:
                row = json.loads(line)
                version = row["version"]
            except (KeyError, TypeError, ValueError):  # then its file counts as the user's
                continue
            try:
                checks.version(version, VERSION)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{self.path}: {error}") from error
            self._enter(row["name"], row["digest"], tuple(row["sources"]))

    def _enter(self, name: str, content: str, sources: Sources) -> None:
        self._files.setdefault(name, {})[content] = sources
        self._made.setdefault(sources, {})[name] = None

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def lists(self, path: Path) -> bool:
        """Tell whether kmtorch has ever written a file of this name."""
        return self._name(path) in self._files

    def sources(self, path: Path) -> Sources | None:
        """Return what the file was made from, or None if kmtorch did not write it as it is now."""
        with suppress(OSError):
            return self._files[self._name(path)].get(digest(path)) if self.lists(path) else None
        return None

    def made_from(self, sources: Sources) -> list[Path]:
        """Return the files that were written for these inputs, and are still there."""
        paths = (self.folder / name for name in list(self._made.get(sources, ())))
        return [path for path in paths if self.sources(path) == sources]

    def is_free(self, path: Path) -> bool:
        """Tell whether writing to `path` would leave the user's files alone."""
        return not os.path.lexists(path) or self.sources(path) is not None

    def record(self, path: Path, content: Path, sources: Sources = ()) -> None:
        """Enter `path`, with the bytes of the file `content`."""
        name, own = self._name(path), digest(content)
        if self._files.get(name, {}).get(own) != sources:
            row = {"version": VERSION, "name": name, "digest": own, "sources": sources}
            atomic.append(self.path, json.dumps(row).encode() + b"\n")
            self._enter(name, own, sources)

    def writing(self, path: Path, sources: Sources = ()) -> AbstractContextManager[BinaryIO]:
        """Open `path` as `atomic.writing` does, and record it before it appears."""
        return atomic.writing(path, lambda temporary: self.record(path, temporary, sources))


def refuse(foreign: Iterable[Path]) -> None:
    """Raise an error that names the first of these files, which are the user's and in the way."""
    for path in foreign:
        raise ValueError(
            f"{path}: it would be replaced, and kmtorch has no record of writing it; "
            "move it, or choose another folder"
        )
