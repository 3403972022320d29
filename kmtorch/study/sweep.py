"""A resumable sweep. Each finished case is one file, named by all that determines it."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from kmtorch.atomic import replacing
from kmtorch.simulate import write_set
from kmtorch.simulate.recipe import Recipe
from kmtorch.solver.configure import flat_settings
from kmtorch.study.cases import BATCH, FAILED, Record, run_cases
from kmtorch.study.sets import Pair, read_pairs
from kmtorch.study.spec import Run, Spec

VERSION = 1  # of a case's file and of results.csv
Task = tuple[list[Pair], str, dict[str, Any], str, bool]  # the arguments of `run_cases`
Executor = Callable[[Sequence[Task]], Iterator[tuple[int, list[Record]]]]


class Case(NamedTuple):
    set: str
    pair: Pair
    run: Run
    path: Path


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _simulated(recipe: Recipe, output: Path) -> Path:
    folder = output / "sets" / _digest(asdict(recipe))
    return folder if (folder / "pairs.csv").exists() else write_set(folder, **asdict(recipe))


def plan(spec: Spec, output: Path) -> list[Case]:
    @cache
    def fingerprint(path: Path | None) -> str | None:
        if path is None:
            return None
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() + path.suffix.lower()
        except OSError as error:
            return f"{path}: {error.strerror}"

    # Tables first: a bad one must stop the sweep before anything is simulated.
    tables = {name: read_pairs(s) for name, s in spec.sets.items() if isinstance(s, Path)}
    cases = []
    for name, source in spec.sets.items():
        pairs = tables[name] if isinstance(source, Path) else read_pairs(_simulated(source, output))
        for run in spec.runs:
            for pair in pairs[: spec.limit]:
                files = [fingerprint(path) for path in pair[1:]]
                key = _digest([files, run.method, run.settings, spec.error_ratio])
                cases.append(Case(name, pair, run, output / "cases" / f"{key}.json"))
    return cases


def stored(case: Case) -> Record | None:
    try:
        record = json.loads(case.path.read_bytes())
    except (FileNotFoundError, ValueError):  # absent, or damaged from outside: run it again
        return None
    if record["version"] > VERSION:
        raise ValueError(f"{case.path}: version {record['version']} needs a newer kmtorch")
    return record


def in_process(tasks: Sequence[Task]) -> Iterator[tuple[int, list[Record]]]:
    for index, task in enumerate(tasks):
        yield index, run_cases(*task)


def pending(cases: Sequence[Case], retry: bool) -> list[Case]:
    waiting: dict[Path, Case] = {}
    for case in cases:
        record = stored(case)
        if record is None or (retry and record["status"] == FAILED):
            waiting.setdefault(case.path, case)
    return list(waiting.values())


def work(cases: Sequence[Case], spec: Spec, device: str, execute: Executor) -> Iterator[int]:
    """Run and store `cases`; yields how many each finished task held."""
    chunks: list[list[Case]] = []
    for case in cases:
        last = chunks[-1] if chunks else None
        if last and len(last) < BATCH and (last[0].set, last[0].run) == (case.set, case.run):
            last.append(case)
        else:
            chunks.append([case])
    tasks = [
        (
            [c.pair for c in chunk],
            chunk[0].run.method,
            chunk[0].run.settings,
            device,
            spec.error_ratio,
        )
        for chunk in chunks
    ]
    for index, records in execute(tasks):
        for case, record in zip(chunks[index], records, strict=True):
            settings = flat_settings(case.run.method, case.run.settings)
            content = {"version": VERSION, "method": case.run.method, "settings": settings}
            with replacing(case.path) as temporary:
                temporary.write_text(json.dumps(content | record), encoding="utf-8")
        yield len(records)


def rows(cases: Sequence[Case]) -> list[Record]:
    """The finished cases, in the spec's order. A picture stays on disk, under "path"."""
    table = []
    for case in cases:
        if record := stored(case):
            record.pop("picture", None)
            labels = {"set": case.set, "name": case.pair.name, "seed": case.run.seed}
            table.append(record | labels | case.run.point | {"path": case.path})
    return table
