"""Which files to read, and what each result is called."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from kmtorch.cli.arguments import UsageError
from kmtorch.io.formats import foreign_format, format_of, recording_format, split_name
from kmtorch.io.manifest import Manifest, Sources, digest, numbered

SIDE_FILE = re.compile(r"(.*?)(\.\d+)?\.(kernel|field|compare)\.(png|npy|json)")
BESIDE = "{}_deblurred{}"
EARLIER_RESULT = "it is a result of an earlier run"


class Job(NamedTuple):
    source: Path
    target: Path
    named: bool  # given by its own name, and not found in a folder
    natural: Path  # the target before any number was added to it
    sources: Sources = ()  # known once its place is settled


def identity(path: Path) -> tuple[int, int] | None:
    """Return a key that is the same for every name and link of one file, or None if it is absent."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


class Found(NamedTuple):
    jobs: list[Job]
    faults: list[tuple[Path, str]]  # inputs that lead to no image, with the cause
    unread: list[tuple[Path, str]]  # a folder's files that hold pictures and are not done, with why
    others: list[Path]  # and those that are no images at all


def _is_side_file(name: str) -> bool:
    return bool((match := SIDE_FILE.fullmatch(name)) and format_of(Path(match[1])))


def _expanded(inputs: Sequence[Path], faults: list[tuple[Path, str]]) -> Iterator[Path]:
    """Yield the inputs with their wildcards expanded, which Windows leaves to the program."""
    for given in inputs:
        if os.path.lexists(given) or not re.search(r"[*?[]", str(given)):
            yield given
        elif names := sorted(glob.glob(str(given), recursive=True)):
            yield from map(Path, names)
        else:
            faults.append((given, "no file matches it"))


def _walk(folder: Path, output: Path | None, faults: list[tuple[Path, str]]) -> Iterator[Path]:
    seen = {identity(output or folder), identity(folder)}  # results are no inputs; links may loop

    def unreadable(error: OSError) -> None:
        faults.append((Path(error.filename), f"cannot read it: {error.strerror}"))

    for root, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        visible, folders[:] = sorted(name for name in folders if not name.startswith(".")), []
        for name in visible:
            if (key := identity(Path(root, name))) not in seen:
                seen.add(key)
                folders.append(name)
        for name in sorted(names):
            if not name.startswith(".") and not _is_side_file(name):
                yield Path(root, name)


def _sources(files: list[Path], frames: bool, found: Found) -> list[Path]:
    """Return a folder's images. Beside those, arrays are more likely kernels, and videos previews."""
    arrays = [path for path in files if format_of(path) == "NPY"]
    images = [path for path in files if format_of(path) not in (None, "NPY")]
    recordings = [path for path in files if recording_format(path)]
    sources = images or (frames and recordings) or arrays
    if sources is not arrays:
        why = "beside images, an array is read only if it is given by name"
        found.unread.extend((path, why) for path in arrays)
    if sources is not recordings:
        why = "a recording needs --frames, and beside images its own name"
        found.unread.extend((path, why) for path in recordings)
    for path in files:
        if kind := foreign_format(path):
            found.unread.append((path, f"it is {kind}"))
        elif not (format_of(path) or recording_format(path)):
            found.others.append(path)
    return sources


def _earlier_results(files: dict[Path, bool], output: Path | None) -> set[Path]:
    """Return the files that kmtorch made from others among them, or that a search met in `output`.

    `files` tells for each whether it was found in a folder. Any other result is meant as an input.
    """
    manifest, results, digests = cache(Manifest), {}, set()
    for path in files:
        if sources := manifest(path.parent).sources(path):
            results[path] = sources
    for path in files.keys() - results.keys() if results else ():
        with suppress(OSError):
            digests.add(digest(path))
    return {
        path
        for path, sources in results.items()
        if digests.intersection(sources)
        or (files[path] and (not output or path.resolve().is_relative_to(output.resolve())))
    }


def find_jobs(
    inputs: Sequence[Path], output: Path | None, suffix: str | None, frames: bool = False
) -> Found:
    """List the inputs, each with the name of its result. Where two clash, the later is numbered.

    Without an `output` it goes beside its input. For a named file, that is under a name still free.
    """
    jobs: dict[Path, Job] = {}
    found = Found([], [], [], [])
    listed = [
        (given, list(_walk(given, output, found.faults)) if given.is_dir() else [given])
        for given in _expanded(inputs, found.faults)
    ]
    every = {path: path != given for given, files in listed for path in files}
    results = _earlier_results(every, output)
    found.unread.extend((path, EARLIER_RESULT) for path in sorted(results))
    for given, files in listed:
        sources = [path for path in files if path not in results]
        if inside := given.is_dir():
            sources = _sources(sources, frames, found)
        if not sources and results.isdisjoint(files):
            found.faults.append((given, "it holds no image files"))
        for source in sources:
            target = source.with_name(BESIDE.format(*split_name(source)))
            if output:
                target = output / (source.relative_to(given) if inside else source.name)
            if recording_format(source):
                target = target.with_suffix(".png")
            elif source.suffix.lower() == ".pbm":  # a restoration has greys
                target = target.with_suffix(".pgm")
            if suffix:
                target = target.with_name(f"{split_name(target)[0]}.{suffix}")
            if not (output or inside):
                target = next(path for path in numbered(target) if not os.path.lexists(path))
            jobs.setdefault(source.absolute(), Job(source, target, not inside, target))

    # Case is ignored, as some file systems do.
    natural, taken = {str(job.target).casefold() for job in jobs.values()}, set()
    for job in jobs.values():
        for target in numbered(job.target):
            key = str(target).casefold()
            if key not in taken and (target == job.target or key not in natural):
                break
        taken.add(key)
        found.jobs.append(job._replace(target=target))
    return found


def names_one_file(output: Path | None, count: int, frames: bool, suffix: str | None) -> bool:
    if output is None or format_of(output) is None or output.is_dir():
        return False
    if count > 1 and not frames:
        raise UsageError(f"{output} names one file, but there are {count} inputs; give a folder")
    if suffix and format_of(Path(f"x.{suffix}")) != format_of(output):
        raise UsageError(f"--format {suffix} contradicts the name {output}")
    return True
