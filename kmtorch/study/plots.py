"""A sweep's figures, a panel per set."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmtorch.study.cases import Record
from kmtorch.study.statistics import bootstrap, described, grouped, per_image, shown

MARKERS = "osD^vP*X"
LEGEND: dict[str, Any] = {"loc": "outside right upper", "fontsize": "small"}


def _panels(
    rows: Sequence[Record], figure: Figure, x: str, y: str
) -> Iterator[tuple[Axes, list[Record]]]:
    sets = grouped(rows, ["set"])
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
    rows: Sequence[Record], setting: str, swept: Sequence[str], score: str, label: str
) -> Figure:
    """A line for every method and value of the other settings. Values are evenly spaced."""
    figure, others = Figure(layout="constrained"), [name for name in swept if name != setting]
    values: list[Any] = [value for (value,) in grouped(rows, [setting])]
    ordered = all(isinstance(value, int | float) for value in values)
    values = sorted(values) if ordered else values
    styles = list(grouped(rows, ["method", *others]))  # the same in every panel
    for axes, group in _panels(rows, figure, setting, label):
        for (method, *rest), line in grouped(group, ["method", *others]).items():
            index = styles.index((method, *rest))
            points = sorted(
                (values.index(value), bootstrap(per_image(runs, score).values()))
                for (value,), runs in grouped(line, [setting]).items()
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
        axes.set_xticks(range(len(values)), map(shown, values), rotation=0 if ordered else 25)
    return figure


def against_image(rows: Sequence[Record], score: str, label: str) -> Figure:
    figure = Figure(layout="constrained")
    for axes, group in _panels(rows, figure, "image", label):
        names = [name for (name,) in grouped(group, ["name"])]
        for index, ((method,), runs) in enumerate(grouped(group, ["method"]).items()):
            scores, style = per_image(runs, score), MARKERS[index % len(MARKERS)] + "-"
            numbers = [names.index(name) + 1 for name in scores]
            axes.plot(numbers, list(scores.values()), style, label=method)
        axes.locator_params(axis="x", integer=True)
    return figure
