"""The benchmark's tables, by condition, for one run and between two."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas
from pandas import DataFrame

from kmtorch.io.picture import blaming
from kmtorch.study import report, statistics
from kmtorch.study.benchmark.conditions import CONDITIONS
from kmtorch.study.cases import FAILED
from kmtorch.study.scoring import Record
from kmtorch.study.statistics import bootstrap
from kmtorch.study.tables import Table

HARM, BAD_HARM = -0.1, -1.0  # dB
LEAST_TRUE_GAIN = 0.5  # dB; a share of less says nothing
WORST = 24  # cases are shown as pictures
NOTES = (
    "Gain is the restoration's PSNR less the input's, in dB, at the best shift.",
    "Share is the mean gain over that of deconvolve with the true kernel.",
    f"A case is harmed if it loses over {-HARM} dB, and badly if it loses over {-BAD_HARM:g} dB.",
    "Brackets are 95 % bootstrap intervals over the cases.",
)


def framed(rows: Sequence[Record]) -> DataFrame:
    return statistics.framed(rows, [*CONDITIONS, "draw"])


def _by_condition(rows: DataFrame) -> Iterator[tuple[dict[str, str], DataFrame]]:
    yield {"condition": "all", "value": "", "cases": str(len(rows))}, rows
    for condition in CONDITIONS:
        for value, group in sorted(rows.groupby(condition), key=lambda pair: pair[0].zfill(3)):
            yield {"condition": condition, "value": value, "cases": str(len(group))}, group


def summary(rows: DataFrame) -> Table:
    body = []
    for labels, group in _by_condition(rows):
        gains, true = group["gain"].dropna(), group["true_kernel_gain"].mean()
        cells = {
            "gain (dB)": str(bootstrap(gains)),
            "share": f"{gains.mean() / true:.0%}" if true > LEAST_TRUE_GAIN else "",
            "harmed": str((gains < HARM).sum()),
            "badly": str((gains < BAD_HARM).sum()),
            "harmed, ok": str(((group["gain"] < HARM) & (group["status"] == "ok")).sum()),
            "seconds": f"{group['seconds'].mean():.2f}" if len(gains) else "",
        }
        body.append(labels | cells | {"statuses": statistics.statuses(group)})
    return Table("By condition", DataFrame(body))


def confidences(rows: DataFrame) -> Table:
    """Return what each level of confidence has meant."""
    scored = rows[~rows["status"].isin([FAILED, "sharp"])]
    levels = pandas.cut(
        scored["confidence"].clip(upper=0.999), [0, 0.2, 0.5, 0.8, 0.95, 1], right=False
    )
    body = [
        {
            "confidence": f"{level.left:g} to {level.right:g}",
            "cases": str(len(group)),
            "gain (dB)": f"{group['gain'].mean():.2f}",
            "true kernel's (dB)": f"{group['true_kernel_gain'].mean():.2f}",
            "harmed": str((group["gain"] < HARM).sum()),
        }
        for level, group in scored.groupby(levels, observed=True)
    ]
    return Table("By confidence, without the sharp", DataFrame(body))


def read_run(folder: Path, draw: str) -> DataFrame:
    """Return the scored cases of an earlier run, which must be of the same `draw`."""
    path = folder if folder.is_file() else folder / "results.csv"
    with blaming(path, "read it"):
        rows = pandas.read_csv(path, dtype={"name": str})
        if rows.empty or "draw" not in rows:
            raise ValueError("it holds no results of kmtorch benchmark")
        if (others := set(rows["draw"]) - {draw}) != set():
            raise ValueError(
                f"its cases ({others.pop()}) are not this run's ({draw}); "
                "use the same --seed, --part and --scenes"
            )
        scored = rows[rows["status"] != FAILED]
        return scored[["gain", "seconds"]].astype(float).set_index(scored["name"].str.zfill(5))


def comparison(rows: DataFrame, other: DataFrame) -> Table:
    """Return this run less the `other`, on the cases that both have scored."""
    shared, body = rows.dropna(subset="gain").join(other.add_suffix("_old"), "name", "inner"), []
    for labels, group in _by_condition(shared) if len(shared) else ():
        interval = bootstrap(gaps := group["gain"] - group["gain_old"])
        cells = {
            "difference (dB)": str(interval),
            "beyond chance": "better" if interval.low > 0 else "worse" if interval.high < 0 else "",
            "up": str((gaps > -HARM).sum()),
            "down": str((gaps < HARM).sum()),
            "harmed": " to ".join(str((group[run] < HARM).sum()) for run in ("gain_old", "gain")),
            "time ratio": f"{group['seconds'].sum() / group['seconds_old'].sum():.2f}",
        }
        body.append(labels | cells)
    return Table("Against the other run", DataFrame(body))


def write_report(output: Path, rows: DataFrame, tables: Sequence[Table]) -> None:
    """Write tables.md, tables.tex, and report.html with pictures of the worst cases."""
    cases = []
    for row in rows.dropna(subset="gain").nsmallest(WORST, "gain").itertuples():
        conditions = ", ".join(getattr(row, key) for key in (*CONDITIONS, "status"))
        cases.append((report.stored(row), f"{row.name} ({row.gain:+.2f} dB): {conditions}"))
    title, listed = " ".join(["Benchmark", *rows["draw"][:1]]), [*tables, report.failures(rows)]
    report.write_pages(output, title, NOTES, listed, report.Gallery("The least gains", cases))
