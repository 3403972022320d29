"""From a spec to its cases. Each has a file, named by all that determines it."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from kmtorch import io
from kmtorch.config import checks, limits, registry
from kmtorch.config.configure import flat_settings
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.io.formats import format_of, split_name
from kmtorch.simulate import write_set
from kmtorch.simulate.recipe import Recipe
from kmtorch.study.identity import digest, fingerprint
from kmtorch.study.loading import Sample
from kmtorch.study.scoring import Record
from kmtorch.study.sets import Pair, Scoring, by_strength, read_pairs, read_scoring
from kmtorch.study.spec import Run, Simulated, Spec

VERSION = 1  # of a case's file and of results.csv
TWINS = "chance"  # the folder of the cases that measure the chance floor
# Defaults as the first release had them, since it left those out of a case's name.
FIRST_DEFAULTS: dict[str, dict[str, Any]] = {
    "mixture": {"rounds": 6, "starts": 3, "last_steps": 18},
    "fast": {"components": 12, "latent_steps": 6, "last_steps": 3, "smoothing": 0.3},
}
_TABLES = {"prior": registry.PRIORS, "family": registry.FAMILIES, "last_pass": registry.LAST_PASSES}


class Case(NamedTuple):
    labels: dict[str, Any]  # its set, and its place on the data's axes
    sample: Sample
    run: Run
    settings: dict[str, Any]  # the run's, as they can be stored
    path: Path


def stored(path: Path) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
        version = record["version"]
    except (FileNotFoundError, KeyError, TypeError, ValueError):  # absent or damaged: run it again
        return None
    try:
        checks.version(version, VERSION)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
    return record


def _storable(settings: Mapping[str, Any]) -> dict[str, Any]:
    def resolved(name: str, value: Any) -> Any:
        """Return the class behind a name that the user has registered, since it may be edited."""
        entry = _TABLES.get(name, {}).get(value) if isinstance(value, str) else None
        return value if entry is None or isinstance(entry, str) else entry

    return {name: fingerprint(resolved(name, value)) for name, value in settings.items()}


def _names(method: str, settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings in a case's name, now and in the first release. Defaults are left out."""
    if method not in METHOD_NAMES:
        return settings, settings
    now = flat_settings(method, {})
    first = now | FIRST_DEFAULTS.get(method, {})
    changed = {k: v for k, v in settings.items() if k not in first or v != first[k]}
    return changed | {k: v for k, v in settings.items() if k in now and v != now[k]}, changed


def _bursts(pairs: list[Pair], length: int, longest: int) -> Iterator[Sample]:
    """Yield bursts of one scene, in blocks of the `longest`, so that all lengths start alike."""
    for _, same in itertools.groupby(pairs, lambda pair: pair.sharp):
        rows = list(same)
        for start in range(0, len(rows) - longest + 1, longest):
            yield Sample(
                *rows[start], tuple(pair.blurred for pair in rows[start + 1 : start + length])
            )


def _scenes(given: list[Path]) -> dict[str, Path]:
    """Return the scenes by name. A folder stands for the images in it."""
    scenes: dict[str, Path] = {}
    for place in given:
        inside = (p for p in sorted(place.glob("[!.]*")) if p.is_file() and format_of(p))
        if not (paths := [place] if place.is_file() else list(inside)):
            raise ValueError(f"{place}: it is no image, and no folder of images")
        for path in paths:
            if scenes.setdefault(name := split_name(path)[0], path) != path:
                raise ValueError(f"both {scenes[name]} and {path} are named {name!r}")
    return scenes


def _simulated(recipe: Recipe, scenes: dict[str, Path], output: Path) -> Path:
    content = _contents()
    own = {"images": {name: content(path) for name, path in scenes.items()}} if scenes else {}
    if (folder := output / "sets" / digest(asdict(recipe) | own)).joinpath("pairs.csv").exists():
        return folder
    images = {name: io.read(path).pixels[0].float() for name, path in scenes.items()}
    return write_set(folder, images or None, **asdict(recipe))


def _groups(spec: Spec, output: Path) -> Iterator[tuple[dict[str, Any], list[Pair], Scoring]]:
    """Yield each set's images at one strength and noise."""
    # Tables first: a bad one must stop the sweep before anything is simulated.
    tables = {
        n: (read_pairs(s), read_scoring(s)) for n, s in spec.sets.items() if isinstance(s, Path)
    }
    sizes = [len(group) for pairs, _ in tables.values() for group in by_strength(pairs).values()]
    recipes = [
        recipe
        for source in spec.sets.values()
        if isinstance(source, Simulated)
        for recipe in source.recipes
    ]
    sizes += [recipe.frames for recipe in recipes for _ in recipe.strengths]
    images = sum(min(size, spec.limit or size) for size in sizes)
    checks.within("the count of cases", images * len(spec.runs), limits.CASES)
    for name, source in spec.sets.items():
        scenes = _scenes(source.images) if isinstance(source, Simulated) else {}
        for recipe in source.recipes if isinstance(source, Simulated) else [None]:
            pairs, scoring = (
                (read_pairs(_simulated(recipe, scenes, output)), Scoring())
                if recipe
                else tables[name]
            )
            noise = {"photons": recipe.photons, "read_noise": recipe.read_noise} if recipe else {}
            for strength, group in by_strength(pairs).items():
                labels = {"set": name} | ({} if strength is None else {"strength": strength})
                yield labels | noise, group, scoring


def _contents() -> Callable[[Path | None], str | None]:
    @cache
    def content(path: Path | None) -> str | None:
        if path is None:
            return None
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() + path.suffix.lower()
        except OSError as error:
            return f"{path}: {error.strerror}"

    return content


def twins(cases: Sequence[Case]) -> dict[Path, Case]:
    """Return the cases of each method's first run under another seed, by their originals' paths.

    They show what chance does to a comparison. A sweep with several seeds or only one run needs none.
    """
    runs, firsts = {id(case.run): case.run for case in cases}.values(), dict[str, Run]()
    if len(runs) < 2 or len({run.seed for run in runs}) > 1:
        return {}
    for run in runs:
        firsts.setdefault(run.method, run)
    others = {
        id(run): run._replace(seed=run.seed + 1, current=run.current | {"seed": run.seed + 1})
        for run in firsts.values()
        if run.method in METHOD_NAMES
    }
    return {
        case.path: case._replace(run=other, path=case.path.parents[1] / TWINS / case.path.name)
        for case in cases
        if (other := others.get(id(case.run)))
    }


def plan(spec: Spec, output: Path) -> list[Case]:
    output, content = output.resolve(), _contents()  # a worker may run in another folder
    longest, cases = max(run.burst for run in spec.runs), []
    storable = [_storable(run.settings) for run in spec.runs]
    for labels, pairs, scoring in _groups(spec, output):
        rules: list[Any] = [] if scoring == Scoring() else [scoring]
        rules += ["true kernel"] * spec.true_kernel
        for run, settings in zip(spec.runs, storable, strict=True):
            samples = list(itertools.islice(_bursts(pairs, run.burst, longest), spec.limit))
            if not samples:
                raise ValueError(
                    f"a burst of {longest} needs as many rows of one scene, "
                    f"which the set {labels['set']!r} lacks"
                )
            # Until 0.3.0 a kernel_size of 31 was the default, and so in no case's name.
            older = {k: v for k, v in settings.items() if (k, v) != ("kernel_size", 31)}
            names = _names(run.method, settings)[0], *_names(run.method, older)
            for sample in samples:
                files = [content(path) for path in (*sample[1:4], *sample.more)]
                path, *former = (
                    output
                    / "cases"
                    / f"{digest([files, run.method, named, spec.error_ratio, *rules])}.json"
                    for named in names
                )
                for first in () if path.exists() else dict.fromkeys(former):
                    if (old := stored(first)) and settings.items() <= old["settings"].items():
                        path = first
                cases.append(Case(labels, sample._replace(scoring=scoring), run, settings, path))
    return cases
