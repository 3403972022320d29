"""The benchmark's tables, by condition, for one run and between two."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kmtorch.io.cells import unguarded
from kmtorch.io.picture import blaming
from kmtorch.study import report, statistics
from kmtorch.study.benchmark.conditions import CONDITIONS
from kmtorch.study.cases import FAILED, Record
from kmtorch.study.statistics import Table, bootstrap, grouped

HARM, BAD_HARM = -0.1, -1.0  # dB
LEAST_TRUE_GAIN = 0.5  # dB; a share of less says nothing
WORST = 24  # cases are shown as pictures
NOTES = (
    "Gain is the restoration's PSNR less the input's, in dB, at the best shift.",
    "Share is the mean gain over that of deconvolve with the true kernel.",
    f"A case is harmed if it loses over {-HARM} dB, and badly if it loses over {-BAD_HARM:g} dB.",
    "Brackets are 95 % bootstrap intervals over the cases.",
)


def _by_condition(rows: Sequence[Record]) -> Iterator[tuple[list[str], list[Record]]]:
    yield ["all", ""], list(rows)
    for condition in CONDITIONS:
        for (value,), group in sorted(grouped(rows, [condition]).items()):
            yield [condition, str(value)], group


def _gains(
    rows: Sequence[Record], score: str = "gain"
) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
    return np.array([row[score] for row in rows if row["status"] != FAILED], np.float64)


def summary(rows: Sequence[Record]) -> Table:
    body = []
    for labels, group in _by_condition(rows):
        gains, true, cells = _gains(group), _gains(group, "true_kernel_gain"), [""] * 6
        if len(gains):
            trusted = _gains([row for row in group if row["status"] == "ok"])
            cells = [
                str(bootstrap(gains)),
                f"{gains.mean() / true.mean():.0%}" if true.mean() > LEAST_TRUE_GAIN else "",
                *(str(n.sum()) for n in (gains < HARM, gains < BAD_HARM, trusted < HARM)),
                f"{_gains(group, 'seconds').mean():.2f}",
            ]
        body.append([*labels, str(len(group)), *cells, statistics.statuses(group)])
    header = ["condition", "value", "cases", "gain (dB)", "share", "harmed", "badly", "harmed, ok"]
    return Table("By condition", [*header, "seconds", "statuses"], body)


def confidences(rows: Sequence[Record]) -> Table:
    """What each level of confidence has meant."""
    body, scored = [], [row for row in rows if row["status"] not in (FAILED, "sharp")]
    for low, high in ((0, 0.2), (0.2, 0.5), (0.5, 0.8), (0.8, 0.95), (0.95, 1)):
        group = [r for r in scored if low <= min(r["confidence"], 0.999) < high]
        if group:
            gains, true = _gains(group), _gains(group, "true_kernel_gain")
            cells = f"{gains.mean():.2f}", f"{true.mean():.2f}", str((gains < HARM).sum())
            body.append([f"{low} to {high}", str(len(group)), *cells])
    header = ["confidence", "cases", "gain (dB)", "true kernel's (dB)", "harmed"]
    return Table("By confidence, without the sharp", header, body)


def read_run(folder: Path, draw: str) -> dict[str, Record]:
    """The scored cases of an earlier run, which must be of the same `draw`."""
    path = folder if folder.is_file() else folder / "results.csv"
    with blaming(path, "read it"), path.open(encoding="utf-8-sig", newline="") as file:
        rows = [
            {k: unguarded(v or "") for k, v in row.items() if k} for row in csv.DictReader(file)
        ]
        draws = {row.get("draw") for row in rows}
        if not rows or None in draws:
            raise ValueError("it holds no results of kmtorch benchmark")
        if draws != {draw}:
            raise ValueError(
                f"its cases ({draws.pop()}) are not this run's ({draw}); "
                "use the same --seed, --part and --scenes"
            )
        return {
            row["name"].zfill(5): {score: float(row[score]) for score in ("gain", "seconds")}
            for row in rows
            if row["status"] != FAILED
        }


def comparison(rows: Sequence[Record], other: dict[str, Record]) -> Table:
    """This run less the `other`, on the cases that both have scored."""
    body = []
    shared = [row for row in rows if row["status"] != FAILED and row["name"] in other]
    for labels, group in _by_condition(shared) if shared else ():
        own = np.array([(row["gain"], row["seconds"]) for row in group])
        old = np.array([(other[r["name"]]["gain"], other[r["name"]]["seconds"]) for r in group])
        gaps = own[:, 0] - old[:, 0]
        interval = bootstrap(gaps)
        verdict = "better" if interval.low > 0 else "worse" if interval.high < 0 else ""
        counts = (gaps > -HARM).sum(), (gaps < HARM).sum()
        harmed = " to ".join(str((run[:, 0] < HARM).sum()) for run in (old, own))
        ratio = f"{own[:, 1].sum() / old[:, 1].sum():.2f}"
        cells = str(len(group)), str(interval), verdict, *map(str, counts), harmed, ratio
        body.append([*labels, *cells])
    header = ["condition", "value", "cases", "difference (dB)", "beyond chance", "up", "down"]
    return Table("Against the other run", [*header, "harmed", "time ratio"], body)


def write_report(output: Path, rows: Sequence[Record], tables: Sequence[Table]) -> None:
    """Write tables.md, tables.tex, and report.html with pictures of the worst cases."""
    worst = sorted((row for row in rows if row["status"] != FAILED), key=lambda row: row["gain"])
    captions = [
        (row, ", ".join([*(str(row[key]) for key in CONDITIONS), row["status"]]))
        for row in worst[:WORST]
    ]
    gallery = report.gallery(
        "The least gains",
        [(row, f"{row['name']} ({row['gain']:+.2f} dB): {c}") for row, c in captions],
    )
    listed = [table for table in (*tables, report.failures(rows)) if table.body]
    title = f"Benchmark {rows[0]['draw']}" if rows else "Benchmark"
    report.write_pages(output, title, NOTES, listed, [], gallery)
