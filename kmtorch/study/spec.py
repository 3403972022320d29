"""A sweep's specification: read, checked in full, and expanded into runs."""

import itertools
import math
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from kmtorch.config import checks, limits
from kmtorch.config.configure import LISTS, configure
from kmtorch.config.constants import OFF, has
from kmtorch.config.methods import METHODS
from kmtorch.config.settings import METHOD_NAMES, SETTINGS, checked, is_non_blind
from kmtorch.io import stored
from kmtorch.simulate.recipe import Recipe
from kmtorch.study import own_methods
from kmtorch.study.identity import is_plain, name_of
from kmtorch.study.migration import migrated
from kmtorch.study.scoring import Metric

VERSION = 1
_KEYS = (
    *("version", "title", "sets", "simulate", "limit"),
    *("methods", "seeds", "settings", "grid", "error_ratio", "save_images"),
)
# What a grid can vary in the data. All but the last are options of a simulated set.
DATA = ("strength", "photons", "read_noise", "burst")


class Simulated(NamedTuple):
    recipes: list[Recipe]  # one for each noise level
    images: list[Path]  # the user's sharp files or folders; without any, a spacecraft


Source = Path | Simulated


class Run(NamedTuple):
    method: str
    point: dict[str, Any]  # its label on each axis of the grid
    seed: int
    burst: int
    settings: dict[str, Any]  # all that the spec sets, as it spells them
    ignored: dict[str, str]  # a message for each of those that has no effect
    current: dict[str, Any]  # those that the method is given, under today's names


@dataclass(frozen=True)
class Spec:
    title: str
    sets: dict[str, Source]
    runs: list[Run]
    swept: list[str]  # settings, and "burst"
    limit: int | None
    error_ratio: bool
    save_images: bool
    metrics: Mapping[str, Metric]
    # The rest is for the benchmark.
    labels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by an image's name
    true_kernel: bool = False  # also score `deconvolve` with it

    @property
    def ignored(self) -> list[str]:
        return list(dict.fromkeys(text for run in self.runs for text in run.ignored.values()))


def _listed(name: str, value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values:
        raise ValueError(f"{name} is empty")
    checks.within(f"the length of {name}", len(values), limits.RUNS)
    seen = set()
    for item in values:
        if (key := repr(item) if is_plain(item) else id(item)) in seen:
            raise ValueError(f"{name} repeats {item!r}")
        seen.add(key)
    return values


def _labelled(name: str, values: Any) -> list[tuple[Any, Any]]:
    """Return an axis's values with their labels. Objects are named, and numbered if alike."""
    values = _listed(f"grid.{name}", values)
    names = [
        str(list(v)) if isinstance(v, list | tuple) else v if is_plain(v) else name_of(v)
        for v in values
    ]
    return [
        (
            f"{label} {names[: index + 1].count(label)}"
            if not is_plain(value) and names.count(label) > 1
            else label,
            value,
        )
        for index, (label, value) in enumerate(zip(names, values, strict=True))
    ]


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, as in [{name}]")
    return value


def _dotted(table: dict[str, Any]) -> dict[str, Any]:
    """Join nested tables into dotted names, since TOML reads an unquoted latent.fall as nested."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        inner = _dotted(value) if isinstance(value, dict) else None
        flat |= {f"{name}.{key}": item for key, item in inner.items()} if inner else {name: value}
    return flat


def named_sets(folders: Iterable[Path]) -> dict[str, Source]:
    """Name each set by its folder, or by its whole path where names would clash."""
    paths = [folder.resolve() for folder in folders]
    names = [path.name for path in paths]
    return {path.name if names.count(path.name) == 1 else str(path): path for path in paths}


def _recipes(name: str, options: dict[str, Any], grid: Mapping[str, Any]) -> list[Recipe]:
    """Return a recipe for each noise level. They share a seed, and so their kernels."""
    for axis, option in zip(DATA, ("strengths", "photons", "read_noise"), strict=False):
        if axis in grid:
            if option in options:
                raise ValueError(f"{axis} is under both [grid] and [simulate.{name}]")
            options = options | {option: _listed(f"grid.{axis}", grid[axis])}
    noises = {
        key: _listed(key, options[key]) for key in ("photons", "read_noise") if key in options
    }
    checks.within("the count of noise levels", math.prod(map(len, noises.values())), limits.RUNS)
    points = (
        dict(zip(noises, values, strict=True)) for values in itertools.product(*noises.values())
    )
    return [Recipe.checked(options | point) for point in points]


def _paths(name: str, value: Any, base: Path) -> list[Path]:
    if not all(isinstance(path, str | os.PathLike) for path in _listed(name, value)):
        raise ValueError(f"{name} must be a list of folder names")
    return [base / Path(str(path).replace("\\", "/")).expanduser() for path in _listed(name, value)]


def _sets(content: dict[str, Any], grid: Mapping[str, Any], base: Path) -> dict[str, Source]:
    sets = named_sets(_paths("sets", content["sets"], base) if "sets" in content else [])
    simulated = _table("simulate", content.get("simulate", {}))
    for axis in DATA[:-1]:
        if axis in grid and (sets or not simulated):
            raise ValueError(f"a grid over {axis} needs every set to be a [simulate.NAME] table")
    for name, options in simulated.items():
        if name in sets:
            raise ValueError(f"two sets are named {name!r}")
        options = dict(_table(f"simulate.{name}", options))
        images = (
            _paths(f"simulate.{name}.images", options.pop("images"), base)
            if "images" in options
            else []
        )
        sets[name] = Simulated(_recipes(name, options, grid), images)
    return sets


def _for_method(
    key: str, content: dict[str, Any], method: str, labels: Iterable[str]
) -> dict[str, Any]:
    """Return the table `key`, with what [key.METHOD] adds or replaces."""
    table = _table(key, content.get(key, {}))
    shared = {name: value for name, value in table.items() if name not in (*METHOD_NAMES, *labels)}
    if method not in METHOD_NAMES:  # of those, it takes what it has a use for
        known = method == own_methods.TRUE_KERNEL
        shared = {n: v for n, v in shared.items() if n in DATA or (known and is_non_blind(n))}
    own = _dotted(_table(f"{key}.{method}", table.get(method, {})))
    if misplaced := [
        name for name in DATA if name in own or (key == "settings" and name in shared)
    ]:
        raise ValueError(f"{misplaced[0]} belongs under [grid], for all methods")
    return _dotted(shared) | own


def _axes(
    content: dict[str, Any], method: str, labels: Iterable[str]
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    fixed, grid = (_for_method(key, content, method, labels) for key in ("settings", "grid"))
    if "seed" in fixed | grid:
        raise ValueError("give seeds at the top, as in seeds = [0, 1]")
    for name in fixed.keys() & grid.keys():
        raise ValueError(f"{name!r} is under both [settings] and [grid]")
    return fixed, {name: _labelled(name, v) for name, v in grid.items() if name not in DATA[:-1]}


def _runs(
    method: str,
    own: own_methods.Own,
    fixed: dict[str, Any],
    grid: dict[str, list[Any]],
    seeds: list[Any],
) -> Iterator[Run]:
    parts = [value for axis in grid.values() for _, value in axis if not is_plain(value)]
    added = [
        name
        for name, axis in grid.items()
        if name.rpartition(".")[0] in LISTS
        and method in METHOD_NAMES
        and not has(METHODS[method], name)
        if not all(is_plain(value) for _, value in axis)
    ]
    for values in itertools.product(*grid.values()):
        point, chosen = (
            {name: pair[i] for name, pair in zip(grid, values, strict=True)} for i in (0, 1)
        )
        burst = checks.whole("burst", chosen.pop("burst", 1), 1)
        if method not in METHOD_NAMES:
            given = fixed | chosen | ({own_methods.FUNCTION: own} if own else {})
            current, gone = (given, {}) if own else migrated(given)
            current = current if own else checked(current, blind=False)
            for seed in ({"seed": checks.whole("seed", seed, 0)} for seed in seeds):
                yield Run(method, point, seed["seed"], burst, given | seed, gone, current | seed)
            continue
        current, gone = migrated(fixed | chosen)
        # Off is all that a run without one of the user's parts can be.
        current = {n: v for n, v in current.items() if not (n in added and v in (None, False, OFF))}
        _, noise, ignored = configure(method, current, burst=burst > 1, others=parts)
        if isinstance(noise, tuple):
            raise ValueError("noise must be one number in a sweep; list several under [grid]")
        # A constant that only another run's part has would be an error in this one's call.
        current = {n: v for n, v in current.items() if "." not in n or n not in ignored}
        for seed in seeds:
            settings, given = (checked(s | {"seed": seed}) for s in (fixed | chosen, current))
            yield Run(method, point, seed, burst, settings, ignored | gone, given)


def parse(content: dict[str, Any], title: str, base: Path) -> Spec:
    """Check a spec and expand it into runs. Relative sets are found from `base`."""
    for key in content:
        if key in SETTINGS and key != "seed":
            raise ValueError(f"the setting {key!r} belongs under [settings] or [grid]")
        checks.choice("key", key, _KEYS)
    checks.version(content.get("version", VERSION), VERSION)
    entries = content.get("methods", "mixture")
    methods = own_methods.named(
        entries if entries and isinstance(entries, Mapping) else _listed("methods", entries), base
    )
    for key in ("settings", "grid"):
        for name in _table(key, content.get(key, {})):
            if name in METHOD_NAMES and name not in methods:
                raise ValueError(f"[{key}.{name}] is for a method that methods does not list")
    seeds = _listed("seeds", content.get("seeds", 0))
    axes = {m: _axes(content, m, methods) for m in methods}
    count = len(seeds) * sum(math.prod(map(len, grid.values())) for _, grid in axes.values())
    checks.within("the count of runs", count, limits.RUNS)
    return Spec(
        title=str(content.get("title", title)),
        sets=_sets(content, content.get("grid", {}), base),
        runs=[
            run
            for method, own in methods.items()
            for run in _runs(method, own, *axes[method], seeds)
        ],
        swept=list(dict.fromkeys(name for _, grid in axes.values() for name in grid)),
        limit=checks.whole("limit", content["limit"], 1) if "limit" in content else None,
        error_ratio=checks.flag("error_ratio", content.get("error_ratio", False)),
        save_images=checks.flag("save_images", content.get("save_images", False)),
        metrics={},
    )


def read_spec(path: Path) -> Spec:
    try:
        return parse(tomllib.loads(stored.text(path)), path.stem, path.parent)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
