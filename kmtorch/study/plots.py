"""A sweep's figures, a panel per set."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame, to_numeric

from kmtorch.study.statistics import bootstrap, described, grouped, per_image

MARKERS = "osD^vP*X"
LEGEND: dict[str, Any] = {"loc": "outside right upper", "fontsize": "small"}


def _panels(rows: DataFrame, figure: Figure, x: str, y: str) -> Iterator[tuple[Axes, DataFrame]]:
    sets = dict(grouped(rows, ["set"]))
    across, handles = min(len(sets), 3), dict[str, Any]()
    down = -(-len(sets) // across)
    figure.set_size_inches(4.2 * across + 2.6, 3.4 * down)
    for place, ((name,), group) in enumerate(sets.items(), 1):
        axes = figure.add_subplot(down, across, place)
        axes.set_title(name, parse_math=False)
        axes.set(xlabel=x, ylabel=y)
        axes.grid(alpha=0.3)
        yield axes, group
        lines, names = axes.get_legend_handles_labels()
        handles |= dict(zip(names, lines, strict=True))
    figure.legend(handles.values(), handles, **LEGEND)


def against_setting(
    rows: DataFrame, setting: str, swept: Sequence[str], score: str, label: str
) -> Figure:
    """Plot a score against a setting, with a line for each method and value of the others."""
    figure, others = Figure(layout="constrained"), [name for name in swept if name != setting]
    values = list(rows[setting].unique())
    ordered = bool(to_numeric(rows[setting], errors="coerce").notna().all())
    values = sorted(values, key=float) if ordered else values
    styles = list(dict(grouped(rows, ["method", *others])))  # the same in every panel
    for axes, group in _panels(rows, figure, setting, label):
        for (method, *rest), line in grouped(group, ["method", *others]):
            index = styles.index((method, *rest))
            points = sorted(
                (values.index(value), bootstrap(per_image(runs, score)))
                for (value,), runs in grouped(line, [setting])
            )
            axes.errorbar(
                [x for x, _ in points],
                [i.mean for _, i in points],
                [
                    [abs(i.mean - i.low) for _, i in points],
                    [abs(i.high - i.mean) for _, i in points],
                ],
                fmt=MARKERS[index % len(MARKERS)] + ("-" if ordered else ""),
                color=f"C{index}",
                capsize=3,
                label=", ".join([method, *described(others, rest)]),
            )
        axes.set_xticks(range(len(values)), values, rotation=0 if ordered else 25)
    return figure


def against_image(rows: DataFrame, score: str, label: str) -> Figure:
    figure = Figure(layout="constrained")
    for axes, group in _panels(rows, figure, "image", label):
        names = list(group["name"].unique())
        for index, ((method,), runs) in enumerate(grouped(group, ["method"])):
            scores, style = per_image(runs, score), MARKERS[index % len(MARKERS)] + "-"
            numbers = [names.index(name) + 1 for name in scores.index]
            axes.plot(numbers, scores.to_numpy(), style, label=method)
        axes.locator_params(axis="x", integer=True)
    return figure
