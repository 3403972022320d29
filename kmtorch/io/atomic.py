"""Files that appear whole or not at all."""

import io
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Opener = Callable[[Path], AbstractContextManager[BinaryIO]]


class _Checked(io.BufferedRandom):
    """A file without a descriptor. Given one, Pillow and numpy do not notice a short write."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def writing(
    path: str | os.PathLike[str], finished: Callable[[Path], None] | None = None
) -> Iterator[BinaryIO]:
    """Yield a hidden file that takes the place of `path` once all of it is on the disk.

    `finished` is called with the hidden file's name just before that.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        with _Checked(io.FileIO(temporary, "x+")) as file:
            yield file
            file.flush()
            os.fsync(file.raw.fileno())  # a full disk may only show here
        if finished:
            finished(temporary)
        temporary.replace(target)
    except OSError as error:
        error.filename = str(target)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def append(path: Path, lines: bytes) -> None:
    """Add all of `lines` to a text file, or leave it as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b", buffering=0) as file:
        length = file.seek(0, os.SEEK_END) if file.seekable() else 0
        if length:
            file.seek(-1, os.SEEK_END)
            lines = lines if file.read(1) == b"\n" else b"\n" + lines
        try:
            while lines:
                lines = lines[file.write(lines) :]
        except OSError as error:
            error.filename = str(path)
            file.truncate(length)
            raise
