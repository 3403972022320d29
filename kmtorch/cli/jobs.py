"""Which files to read, and what each result is called."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kmtorch.cli.arguments import UsageError
from kmtorch.formats import format_of, recording_format, split_name

SIDE_PICTURES = (".kernel.png", ".field.png", ".compare.png")


class Job(NamedTuple):
    source: Path
    target: Path
    named: bool  # given by its own name, and not found in a folder


def identity(path: Path) -> tuple[int, int] | None:
    """The same for every name and link of one file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_side_picture(name: str) -> bool:
    return any(name.endswith(s) and format_of(Path(name[: -len(s)])) for s in SIDE_PICTURES)


def _walk(
    folder: Path, output: Path, fail: Callable[[str], None], kind: Callable[[Path], str | None]
) -> Iterator[Path]:
    seen = {identity(output), identity(folder)}  # earlier results are no inputs; links may loop

    def unreadable(error: OSError) -> None:
        fail(f"{error.filename}: cannot read it: {error.strerror}")

    for root, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        visible, folders[:] = sorted(name for name in folders if not name.startswith(".")), []
        for name in visible:
            if (key := identity(Path(root, name))) not in seen:
                seen.add(key)
                folders.append(name)
        for name in sorted(names):
            if not name.startswith(".") and kind(Path(name)) and not _is_side_picture(name):
                yield Path(root, name)


def find_jobs(
    inputs: Sequence[Path],
    output: Path,
    suffix: str | None,
    fail: Callable[[str], None],
    frames: bool = False,
) -> list[Job]:
    """A result takes its input's name; where two would clash, the later gets _2, _3, …"""
    jobs: dict[Path, Job] = {}
    for given in inputs:
        inside = given.is_dir()
        sources = list(_walk(given, output, fail, format_of)) if inside else [given]
        if frames and not sources:
            sources = list(_walk(given, output, fail, recording_format))
        if not sources:
            fail(f"{given}: it holds no image files")
        for source in sources:
            target = output / (source.relative_to(given) if inside else source.name)
            if recording_format(source):
                target = target.with_suffix(".png")
            if suffix:
                target = target.with_name(f"{split_name(target)[0]}.{suffix}")
            jobs.setdefault(source.absolute(), Job(source, target, not inside))

    # Case is ignored, as some file systems do.
    natural, taken = {str(job.target).casefold() for job in jobs.values()}, set()
    unique = []
    for job in jobs.values():
        (stem, ending), target, number = split_name(job.target), job.target, 1
        while (key := str(target).casefold()) in taken or (number > 1 and key in natural):
            number += 1
            target = job.target.with_name(f"{stem}_{number}{ending}")
        taken.add(key)
        unique.append(job._replace(target=target))
    return unique


def names_one_file(output: Path, count: int, frames: bool, suffix: str | None) -> bool:
    if format_of(output) is None or output.is_dir():
        return False
    if count > 1 and not frames:
        raise UsageError(f"{output} names one file, but there are {count} inputs; give a folder")
    if suffix and format_of(Path(f"x.{suffix}")) != format_of(output):
        raise UsageError(f"--format {suffix} contradicts the name {output}")
    return True
