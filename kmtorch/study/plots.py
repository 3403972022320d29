"""A sweep's figures, a panel per set."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmtorch.study.cases import Record
from kmtorch.study.statistics import bootstrap, grouped, per_image

MARKERS = "osD^vP*X"


def _panels(
    rows: Sequence[Record], figure: Figure, x: str, y: str
) -> Iterator[tuple[Axes, list[Record]]]:
    sets = grouped(rows, ["set"])
    figure.set_size_inches(4.2 * len(sets) + 2, 3.4)
    for axes, ((name,), group) in zip(
        figure.subplots(1, len(sets), squeeze=False)[0], sets.items(), strict=True
    ):
        axes.set_title(name, parse_math=False)
        axes.set(xlabel=x, ylabel=y)
        axes.grid(alpha=0.3)
        yield axes, group
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", fontsize="small")


def against_setting(
    rows: Sequence[Record], setting: str, swept: Sequence[str], score: str, label: str
) -> Figure:
    """A line for every method and value of the other settings. Values are evenly spaced."""
    figure, others = Figure(layout="constrained"), [name for name in swept if name != setting]
    values: list[Any] = [value for (value,) in grouped(rows, [setting])]
    ordered = all(isinstance(value, int | float) for value in values)
    values = sorted(values) if ordered else values
    for axes, group in _panels(rows, figure, setting, label):
        for index, ((method, *rest), line) in enumerate(
            grouped(group, ["method", *others]).items()
        ):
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
                capsize=3,
                label=", ".join([method, *(f"{k}={v}" for k, v in zip(others, rest, strict=True))]),
            )
        axes.set_xticks(range(len(values)), map(str, values), rotation=0 if ordered else 25)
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
