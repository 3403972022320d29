"""From a draw of cases to the sweep that runs them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kmtorch.study.benchmark.conditions import CONDITIONS
from kmtorch.study.benchmark.sets import Draw, write_sets
from kmtorch.study.spec import Spec, parse

CASES, QUICK_CASES = 1000, 70


def benchmark_spec(
    source: Draw,
    count: int,
    folder: Path,
    method: str,
    settings: Mapping[str, Any],
    advance: Callable[[int], None] = lambda count: None,
) -> Spec:
    """Draw the first `count` cases into `folder`."""
    spec = parse({"methods": [method], "settings": dict(settings)}, "Benchmark", folder)
    sets = write_sets(source, count, folder / source.name, advance)
    labels = {
        row["name"]: {key: row[key] for key in CONDITIONS} | {"draw": source.name}
        for rows in sets.values()
        for row in rows
    }
    return replace(
        spec,
        sets={name: folder.resolve() / source.name / name for name in sets},
        labels=labels,
        true_kernel=True,
    )
