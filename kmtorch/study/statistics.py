"""Means and paired differences over images, with bootstrap intervals."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmtorch.study.cases import Record
from kmtorch.study.spec import DATA

RESAMPLES = 2000
ABSENT = ""  # the label on an axis that a row's method or set does not have


class Interval(NamedTuple):
    """A mean and its 95 % percentile interval, which is NaN for a single value."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        ends = "" if math.isnan(self.low) else f" [{self.low:.2f}, {self.high:.2f}]"
        return f"{self.mean:.2f}{ends}"


class Table(NamedTuple):
    title: str
    header: list[str]
    body: list[list[str]]


def bootstrap(values: Iterable[float]) -> Interval:
    sample, rng = np.fromiter(values, float), np.random.default_rng(0)
    if len(sample) == 1:
        return Interval(sample[0], math.nan, math.nan)
    with np.errstate(invalid="ignore"):  # an exact restoration has infinite PSNR
        means = [rng.choice(sample, len(sample)).mean() for _ in range(RESAMPLES)]
        return Interval(sample.mean(), *np.quantile(means, [0.025, 0.975]))


def grouped(rows: Iterable[Record], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Record]]:
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key, ABSENT) for key in keys), []).append(row)
    return groups


def per_image(rows: Iterable[Record], score: str) -> dict[str, float]:
    """Seeds are averaged first: the images are the independent sample."""
    images = grouped((row for row in rows if row.get(score) is not None), ["name"])
    return {name: float(np.mean([r[score] for r in runs])) for (name,), runs in images.items()}


def shown(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def _mean(rows: Sequence[Record], score: str, digits: int) -> str:
    values = list(per_image(rows, score).values())
    return f"{np.mean(values):.{digits}f}" if values else ""


def _over_seeds(rows: Sequence[Record]) -> str:
    """The least and the largest of each seed's mean PSNR."""
    each = (list(per_image(runs, "psnr").values()) for runs in grouped(rows, ["seed"]).values())
    found = [np.mean(scores) for scores in each if scores]
    return f"{min(found):.2f} to {max(found):.2f}" if len(found) > 1 else ""


def statuses(rows: Sequence[Record]) -> str:
    counts = Counter(row["status"] for row in rows)
    others = (f"{count} {status}" for status, count in counts.most_common() if status != "ok")
    return ", ".join([f"{counts['ok']} ok", *others])


def means(rows: Sequence[Record], axes: Sequence[str]) -> Table:
    keys, seeds, body = ["set", "method", *axes], len(grouped(rows, ["seed"])) > 1, []
    for labels, group in grouped(rows, keys).items():
        psnr, idle = per_image(group, "psnr"), group[0].get("ignored", "").split()
        cells = [
            shown(x) + " (ignored)" * (key in idle) for key, x in zip(keys, labels, strict=True)
        ]
        cells += [str(len(psnr)), str(bootstrap(psnr.values())) if psnr else ""]
        body.append(
            [*cells, *[_over_seeds(group)] * seeds, _mean(group, "gain", 2), statuses(group)]
        )
    header = [*keys, "images", "PSNR (dB)", *["over the seeds"] * seeds, "gain (dB)", "statuses"]
    return Table("Means", header, body)


def other_scores(rows: Sequence[Record], axes: Sequence[str], metrics: Sequence[str]) -> Table:
    columns = {
        "rmse": ("RMSE", 2),
        "ssim": ("SSIM", 3),
        "kernel_similarity": ("kernel similarity", 3),
        "error_ratio": ("error ratio", 2),
        "active_components": ("active components", 1),
    } | {name: (name, 4) for name in metrics}
    present = {score: form for score, form in columns.items() if any(score in row for row in rows)}
    keys = ["set", "method", *axes]
    body = [
        [*map(shown, labels), *(_mean(group, score, form[1]) for score, form in present.items())]
        for labels, group in grouped(rows, keys).items()
    ]
    return Table("Other scores", [*keys, *(label for label, _ in present.values())], body)


def times(rows: Sequence[Record], axes: Sequence[str]) -> Table:
    """Never averaged across devices or versions."""
    keys = ["set", "method", *axes, "device", "threads", "kmtorch", "torch"]
    body = [
        [*map(shown, labels), _mean(group, "seconds", 2)]
        for labels, group in grouped(rows, keys).items()
    ]
    return Table("Seconds per image", [*keys, "seconds"], body)


def _paired(first: Sequence[Record], second: Sequence[Record]) -> Iterator[list[str]]:
    a, b = per_image(first, "psnr"), per_image(second, "psnr")
    if gaps := [a[name] - b[name] for name in a if name in b]:
        yield [str(bootstrap(gaps)), f"{sum(gap > 0 for gap in gaps)} of {len(gaps)}"]


def described(names: Sequence[str], labels: Sequence[Any]) -> list[str]:
    return [f"{n}={shown(x)}" for n, x in zip(names, labels, strict=True) if x != ABSENT]


def differences(rows: Sequence[Record], axes: Sequence[str]) -> Table:
    """Between methods, on the axes that they share; each with every value on its own axes."""
    own = [name for name in axes if name not in DATA and not all(name in row for row in rows)]
    keys, body = ["set", *(name for name in axes if name not in own)], []
    for labels, group in grouped(rows, keys).items():
        for (a, first), (b, second) in itertools.combinations(
            grouped(group, ["method", *own]).items(), 2
        ):
            names = [" ".join([x[0], *described(own, x[1:])]) for x in (a, b)]
            pairs = _paired(first, second) if a[0] != b[0] else ()
            body += [[*map(shown, labels), *names, *cells] for cells in pairs]
    return Table("Paired differences", [*keys, "A", "B", "PSNR of A - B (dB)", "A wins"], body)


def effects(rows: Sequence[Record], axes: Sequence[str], axis: str) -> Table:
    """Each of an axis's values against its first, with all else equal."""
    keys, body = ["set", "method", *(name for name in axes if name != axis)], []
    for labels, group in grouped((row for row in rows if axis in row), keys).items():
        ((base,), second), *others = grouped(group, [axis]).items()
        for (value,), first in others:
            body += [
                [*map(shown, (*labels, value, base)), *cells] for cells in _paired(first, second)
            ]
    return Table(
        f"Paired differences in {axis}", [*keys, "A", "B", "PSNR of A - B (dB)", "A wins"], body
    )


def by_image(rows: Sequence[Record], score: str, title: str) -> Table:
    """The paper's layout: a row per image, and a column per method."""
    methods, body = [method for (method,) in grouped(rows, ["method"])], []
    for (name,), group in grouped(rows, ["set"]).items():
        scores = [per_image((r for r in group if r["method"] == m), score) for m in methods]
        for (image,) in grouped(group, ["name"]):
            body.append([name, image, *(f"{s[image]:.2f}" if image in s else "" for s in scores)])
    return Table(title, ["set", "image", *methods], body)


def methods_by_sets(rows: Sequence[Record], axes: Sequence[str]) -> Table:
    """A row for each method and a column for each set, as a paper has it."""
    data = ["set", *(axis for axis in axes if axis in DATA[:-1])]
    runs, sets = ["method", *(axis for axis in axes if axis not in data)], grouped(rows, data)

    def label(keys: Sequence[str], values: Sequence[Any]) -> str:
        more = (
            f"{key} {shown(value)}"
            for key, value in zip(keys[1:], values[1:], strict=True)
            if value != ABSENT
        )
        return ", ".join([str(values[0]), *more])

    def cell(own: Sequence[Record]) -> str:
        return f"{_mean(own, 'psnr', 2)} / {_mean(own, 'ssim', 3)}" if own else ""

    body = [["input", *(_mean(group, "input_psnr", 2) for group in sets.values())]] if rows else []
    for values, group in grouped(rows, runs).items():
        own = grouped(group, data)
        body.append([label(runs, values), *(cell(own.get(key, [])) for key in sets)])
    return Table(
        "Methods by sets: PSNR (dB) / SSIM", ["method", *(label(data, key) for key in sets)], body
    )
