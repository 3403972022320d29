"""Means and paired differences over images, with bootstrap intervals."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmtorch.study.cases import FAILED, Record

RESAMPLES = 2000


class Interval(NamedTuple):
    """A mean and its 95 % percentile interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.2f} [{self.low:.2f}, {self.high:.2f}]"


class Table(NamedTuple):
    title: str
    header: list[str]
    body: list[list[str]]


def bootstrap(values: Iterable[float]) -> Interval:
    sample, rng = np.fromiter(values, float), np.random.default_rng(0)
    with np.errstate(invalid="ignore"):  # an exact restoration has infinite PSNR
        means = [rng.choice(sample, len(sample)).mean() for _ in range(RESAMPLES)]
        return Interval(sample.mean(), *np.quantile(means, [0.025, 0.975]))


def grouped(rows: Iterable[Record], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Record]]:
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def per_image(rows: Iterable[Record], score: str) -> dict[str, float]:
    """Seeds are averaged first: the images are the independent sample."""
    images = grouped((row for row in rows if row.get(score) is not None), ["name"])
    return {name: float(np.mean([r[score] for r in runs])) for (name,), runs in images.items()}


def means(rows: Sequence[Record], swept: Sequence[str]) -> Table:
    keys = ["set", "method", *swept]
    columns = {
        "gain": ("gain (dB)", 2),
        "rmse": ("RMSE", 2),
        "ssim": ("SSIM", 3),
        "kernel_similarity": ("kernel similarity", 3),
        "error_ratio": ("error ratio", 2),
        "active_components": ("active components", 1),
        "seconds": ("seconds", 2),
    }
    shown = {score: form for score, form in columns.items() if any(score in row for row in rows)}
    body = []
    for labels, group in grouped(rows, keys).items():
        psnr = per_image(group, "psnr")
        cells = [*map(str, labels), str(len(psnr)), str(bootstrap(psnr.values())) if psnr else ""]
        for score, (_, digits) in shown.items():
            values = list(per_image(group, score).values())
            cells.append(f"{np.mean(values):.{digits}f}" if values else "")
        body.append([*cells, str(sum(row["status"] == FAILED for row in group))])
    header = [*keys, "images", "PSNR (dB)", *(label for label, _ in shown.values()), "failed"]
    return Table("Means", header, body)


def differences(rows: Sequence[Record], swept: Sequence[str]) -> Table:
    keys, body = ["set", *swept], []
    for labels, group in grouped(rows, keys).items():
        scores = {m: per_image(runs, "psnr") for (m,), runs in grouped(group, ["method"]).items()}
        for (a, first), (b, second) in itertools.combinations(scores.items(), 2):
            if gaps := [first[name] - second[name] for name in first if name in second]:
                wins = f"{sum(gap > 0 for gap in gaps)} of {len(gaps)}"
                body.append([*map(str, labels), a, b, str(bootstrap(gaps)), wins])
    return Table("Paired differences", [*keys, "A", "B", "PSNR of A - B (dB)", "A wins"], body)


def by_image(rows: Sequence[Record], score: str, title: str) -> Table:
    """The paper's layout: a row per image, and a column per method."""
    methods, body = [method for (method,) in grouped(rows, ["method"])], []
    for (name,), group in grouped(rows, ["set"]).items():
        scores = [per_image((r for r in group if r["method"] == m), score) for m in methods]
        for (image,) in grouped(group, ["name"]):
            body.append([name, image, *(f"{s[image]:.2f}" if image in s else "" for s in scores)])
    return Table(title, ["set", "image", *methods], body)
