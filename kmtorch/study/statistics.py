"""Means and paired differences over images, with bootstrap intervals and the chance floor.

Rows come as a pandas frame whose labels are text. Seeds are averaged first, since the images are the
independent sample.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from pandas import DataFrame, Series

from kmtorch.study.scoring import SCORES, Record
from kmtorch.study.spec import DATA
from kmtorch.study.tables import Table, columns

RESAMPLES, AT_ONCE = 2000, 100
ABSENT = ""  # the label on an axis that a row's method or set does not have
DEVIATIONS = 1.96  # that hold 95 %
LEAST_FLOOR = 0.005  # dB, which the tables round away
_PAIRED = "A", "B", "PSNR of A - B (dB)", "A wins", "chance floor (dB)", "verdict"


class Interval(NamedTuple):
    """A mean and its 95 % percentile interval, which is NaN for a single value."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        ends = "" if math.isnan(self.low) else f" [{self.low:.2f}, {self.high:.2f}]"
        return "" if math.isnan(self.mean) else f"{self.mean:.2f}{ends}"


def bootstrap(values: Iterable[float]) -> Interval:
    sample, rng = np.fromiter(values, float), np.random.default_rng(0)
    if len(sample) < 2:
        return Interval(sample[0] if len(sample) else math.nan, math.nan, math.nan)
    with np.errstate(invalid="ignore"):  # an exact restoration has infinite PSNR
        draws = (rng.choice(sample, (AT_ONCE, len(sample))) for _ in range(RESAMPLES // AT_ONCE))
        return Interval(sample.mean(), *np.quantile([d.mean(1) for d in draws], [0.025, 0.975]))


def shown(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def framed(rows: Sequence[Record], axes: Sequence[str], metrics: Sequence[str] = ()) -> DataFrame:
    """Return the rows with their scores as numbers, and all else that a table shows as text."""
    numbers = [*SCORES, *metrics, "twin_psnr", "true_kernel_gain"]
    texts = [n for n in columns(axes, []) if n not in (*numbers, "settings", "trace")]
    frame = DataFrame({n: [shown(row.get(n, ABSENT)) for row in rows] for n in texts}, dtype=object)
    more = {name: Series([row.get(name) for row in rows], dtype=float) for name in numbers}
    return frame.assign(**more, path=[row.get("path") for row in rows])


def grouped(frame: DataFrame, keys: Sequence[str]) -> Iterator[tuple[tuple[str, ...], DataFrame]]:
    """Yield the rows with each set of labels, in the order of the spec."""
    return iter(frame.groupby(list(keys), sort=False))


def per_image(frame: DataFrame, score: str) -> Series:
    return frame.groupby("name", sort=False)[score].mean().dropna()


def _mean(frame: DataFrame, score: str, digits: int) -> str:
    values = per_image(frame, score)
    return f"{values.mean():.{digits}f}" if len(values) else ""


def _table(title: str, header: Sequence[str], body: Iterable[Sequence[str]]) -> Table:
    frame = DataFrame(list(body), columns=list(header), dtype=object)
    return Table(title, frame.loc[:, (frame != "").any()])


def statuses(frame: DataFrame) -> str:
    counts = frame["status"].value_counts()
    others = (f"{count} {status}" for status, count in counts.items() if status != "ok")
    return ", ".join([f"{counts.get('ok', 0)} ok", *others])


def with_chance(frame: DataFrame, axes: Sequence[str]) -> DataFrame:
    """Add the column "chance": the variance that a seed gives one case of this method and data."""
    cases = frame.groupby(["set", "method", "name", *axes], sort=False)["psnr"]
    own = cases.transform("var").fillna((frame["psnr"] - frame["twin_psnr"]) ** 2 / 2)
    data = [frame[key] for key in ("set", "method", *(axis for axis in axes if axis in DATA[:-1]))]
    return frame.assign(chance=own.groupby(data).transform("mean"))


def _floor(*runs: DataFrame) -> float:
    """Return what chance does to the difference of two runs' means, 19 times in 20; or NaN."""
    variances = Series([run["chance"].mean() / max(run["psnr"].count(), 1) for run in runs])
    return float(np.maximum(DEVIATIONS * variances.sum(min_count=1) ** 0.5, LEAST_FLOOR))


def _digits(value: float, digits: int = 2) -> str:
    return "" if math.isnan(value) else f"{value:.{digits}f}"


def means(frame: DataFrame, axes: Sequence[str]) -> Table:
    keys, body = ["set", "method", *axes], []
    for labels, group in grouped(frame, keys):
        psnr, idle = per_image(group, "psnr"), group["ignored"].iloc[0].split()
        seeds = group.groupby("seed")["psnr"].mean().dropna()
        cells = [x + " (ignored)" * (key in idle) for key, x in zip(keys, labels, strict=True)]
        cells += [str(len(psnr)), str(bootstrap(psnr))]
        cells += [f"{seeds.min():.2f} to {seeds.max():.2f}" * (len(seeds) > 1)]
        body.append(
            [*cells, _digits(_floor(group, group), 3), _mean(group, "gain", 2), statuses(group)]
        )
    scores = "PSNR (dB)", "over the seeds", "chance floor (dB)", "gain (dB)"
    return _table("Means", [*keys, "images", *scores, "statuses"], body)


def other_scores(frame: DataFrame, axes: Sequence[str], metrics: Sequence[str]) -> Table:
    forms = {
        "rmse": ("RMSE", 2),
        "ssim": ("SSIM", 3),
        "kernel_similarity": ("kernel similarity", 3),
        "error_ratio": ("error ratio", 2),
        "active_components": ("active components", 1),
    } | {name: (name, 4) for name in metrics}
    keys = ["set", "method", *axes]
    body = (
        [*labels, *(_mean(group, score, digits) for score, (_, digits) in forms.items())]
        for labels, group in grouped(frame, keys)
    )
    return _table("Other scores", [*keys, *(label for label, _ in forms.values())], body)


def times(frame: DataFrame, axes: Sequence[str]) -> Table:
    """Return the mean times, which are never averaged across devices or versions."""
    keys = ["set", "method", *axes, "device", "threads", "kmtorch", "torch"]
    body = ([*labels, _mean(group, "seconds", 2)] for labels, group in grouped(frame, keys))
    return _table("Seconds per image", [*keys, "seconds"], body)


def _paired(first: DataFrame, second: DataFrame) -> Iterator[list[str]]:
    if len(gaps := (per_image(first, "psnr") - per_image(second, "psnr")).dropna()):
        interval, floor = bootstrap(gaps), _floor(first, second)
        verdict = "not consistent" if interval.low <= 0 <= interval.high else ""
        verdict = "within chance" if abs(interval.mean) <= floor else verdict
        yield [str(interval), f"{(gaps > 0).sum()} of {len(gaps)}", _digits(floor, 3), verdict]


def described(names: Sequence[str], labels: Sequence[str]) -> list[str]:
    return [f"{name}={x}" for name, x in zip(names, labels, strict=True) if x != ABSENT]


def differences(frame: DataFrame, axes: Sequence[str]) -> Table:
    """Compare the methods on the axes that they share, each with every value on its own axes."""
    own = [name for name in axes if name not in DATA and (frame[name] == ABSENT).any()]
    keys, body = ["set", *(name for name in axes if name not in own)], []
    for labels, group in grouped(frame, keys):
        for (a, first), (b, second) in itertools.combinations(grouped(group, ["method", *own]), 2):
            names = [" ".join([x[0], *described(own, x[1:])]) for x in (a, b)]
            pairs = _paired(first, second) if a[0] != b[0] else ()
            body += [[*labels, *names, *cells] for cells in pairs]
    return _table("Paired differences", [*keys, *_PAIRED], body)


def effects(frame: DataFrame, axes: Sequence[str], axis: str) -> Table:
    """Compare each of an axis's values with its first, with all else equal."""
    keys, body = ["set", "method", *(name for name in axes if name != axis)], []
    for labels, group in grouped(frame[frame[axis] != ABSENT], keys):
        ((base,), second), *others = grouped(group, [axis])
        for (value,), first in others:
            body += [[*labels, value, base, *cells] for cells in _paired(first, second)]
    return _table(f"Paired differences in {axis}", [*keys, *_PAIRED], body)


def by_image(frame: DataFrame, score: str, title: str) -> Table:
    """Lay the scores out as the paper does: a row for each image, and a column for each method."""
    table = frame.rename(columns={"name": "image"}).pivot_table(
        score, ["set", "image"], "method", sort=False
    )
    return Table(title, table.map(_digits).reset_index().rename_axis(columns=None))


def methods_by_sets(frame: DataFrame, axes: Sequence[str]) -> Table:
    """Lay the means out as a paper does: a row for each method, and a column for each set."""
    data = ["set", *(axis for axis in axes if axis in DATA[:-1])]
    runs = ["method", *(axis for axis in axes if axis not in data)]

    def label(keys: Sequence[str], values: Sequence[str]) -> str:
        return ", ".join([values[0], *described(keys[1:], values[1:])]).replace("=", " ")

    cells: dict[str, dict[str, str]] = {}
    for values, own in grouped(frame, data):
        each = dict(grouped(own, runs))
        column = cells[label(data, values)] = {"input": _mean(own, "input_psnr", 2)}
        column |= {
            label(runs, k): f"{_mean(g, 'psnr', 2)} / {_mean(g, 'ssim', 3)}"
            for k, g in each.items()
        }
        floors = Series([_floor(group, group) for group in each.values()])
        column |= {"chance floor": _digits(floors.max(), 3)} if floors.count() else {}
    table = pandas.DataFrame(cells, dtype=object).fillna("").rename_axis("method")
    return Table("Methods by sets: PSNR (dB) / SSIM", table.reset_index(allow_duplicates=True))
