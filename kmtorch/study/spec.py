"""A sweep's specification: read, checked in full, and expanded into runs."""

import itertools
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from kmtorch import checks
from kmtorch.settings import SETTINGS
from kmtorch.simulate.recipe import Recipe
from kmtorch.solver.configure import configure, flat_settings

VERSION = 1
_KEYS = (
    *("version", "title", "sets", "simulate", "limit"),
    *("methods", "seeds", "settings", "grid", "error_ratio"),
)


class Run(NamedTuple):
    method: str
    point: dict[str, Any]  # on the grid
    seed: int
    settings: dict[str, Any]  # all that the spec sets


@dataclass(frozen=True)
class Spec:
    title: str
    sets: dict[str, Path | Recipe]
    runs: list[Run]
    swept: list[str]
    limit: int | None
    error_ratio: bool
    ignored: list[str]  # a message for each setting that some run has no use for


def _listed(name: str, value: Any) -> list[Any]:
    values = value if isinstance(value, list) else [value]
    if not values:
        raise ValueError(f"{name} is empty")
    for index, item in enumerate(values):
        if item in values[:index]:
            raise ValueError(f"{name} repeats {item!r}")
    return values


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, as in [{name}]")
    return value


def _dotted(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads an unquoted latent.fall as a table in a table."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        inner = _dotted(value) if isinstance(value, dict) else None
        flat |= {f"{name}.{key}": item for key, item in inner.items()} if inner else {name: value}
    return flat


def named_sets(folders: Iterable[Path]) -> dict[str, Path | Recipe]:
    """By folder name; by whole path where names would clash."""
    paths = [folder.resolve() for folder in folders]
    names = [path.name for path in paths]
    return {path.name if names.count(path.name) == 1 else str(path): path for path in paths}


def _sets(content: dict[str, Any], base: Path) -> dict[str, Path | Recipe]:
    folders = _listed("sets", content["sets"]) if "sets" in content else []
    if not all(isinstance(folder, str) for folder in folders):
        raise ValueError("sets must be a list of folder names")
    sets = named_sets(base / Path(folder.replace("\\", "/")).expanduser() for folder in folders)
    for name, options in _table("simulate", content.get("simulate", {})).items():
        if name in sets:
            raise ValueError(f"two sets are named {name!r}")
        sets[name] = Recipe.checked(_table(f"simulate.{name}", options))
    return sets


def _parse(content: dict[str, Any], path: Path) -> Spec:
    for key in content:
        if key in SETTINGS and key != "seed":
            raise ValueError(f"the setting {key!r} belongs under [settings] or [grid]")
        checks.choice("key", key, _KEYS)
    if checks.whole("version", content.get("version", VERSION), 1) > VERSION:
        raise ValueError(f"version {content['version']} needs a newer kmtorch")
    fixed, grid = (_dotted(_table(key, content.get(key, {}))) for key in ("settings", "grid"))
    if "seed" in fixed | grid:
        raise ValueError("give seeds at the top, as in seeds = [0, 1]")
    for name in fixed.keys() & grid.keys():
        raise ValueError(f"{name!r} is under both [settings] and [grid]")
    axes = [_listed(f"grid.{name}", values) for name, values in grid.items()]
    methods = _listed("methods", content.get("methods", "mixture"))
    seeds = _listed("seeds", content.get("seeds", 0))
    runs = []
    ignored: list[str] = []
    for method, values, seed in itertools.product(methods, itertools.product(*axes), seeds):
        point = dict(zip(grid, values, strict=True))
        settings = fixed | point | {"seed": seed}
        _, noise, unused = configure(method, settings)
        if isinstance(noise, tuple):
            raise ValueError("noise must be one number in a sweep; list several under [grid]")
        ignored += unused.values()
        # A setting at its default is left out, so that spelling it out reruns nothing.
        base, full = flat_settings(method, {}), flat_settings(method, settings)
        changed = {k: full[k] for k in settings if k not in base or full[k] != base[k]}
        runs.append(Run(method, point, seed, changed))
    return Spec(
        title=str(content.get("title", path.stem)),
        sets=_sets(content, path.parent),
        runs=runs,
        swept=list(grid),
        limit=checks.whole("limit", content["limit"], 1) if "limit" in content else None,
        error_ratio=checks.flag("error_ratio", content.get("error_ratio", False)),
        ignored=list(dict.fromkeys(ignored)),
    )


def read_spec(path: Path) -> Spec:
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return _parse(tomllib.loads(text), path)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise ValueError(f"{path}: it is not UTF-8, which TOML requires") from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
