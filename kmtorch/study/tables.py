"""Tables as CSV, Markdown, LaTeX and HTML. Text from users stays text in each."""

import html
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from kmtorch.io.atomic import Opener, writing
from kmtorch.io.cells import as_csv
from kmtorch.study.cases import SCORES, Record
from kmtorch.study.statistics import Table

_CONTEXT = (
    *("error", "device", "kmtorch", "torch", "python", "settings", "version"),
    *("threads", "ignored", "scoring", "kernel_file", "image_file"),
)
LONG_CELL = 24  # characters; a column with longer ones is wrapped
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
}


def _csv_cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, dict) else value


def columns(axes: Sequence[str], metrics: Sequence[str]) -> list[str]:
    return ["set", "name", "method", *axes, "seed", "status", *SCORES, *metrics, *_CONTEXT]


def write_csv(
    path: Path,
    rows: Sequence[Record],
    axes: Sequence[str],
    metrics: Sequence[str],
    opener: Opener = writing,
) -> None:
    names = columns(axes, metrics)
    cells = ([_csv_cell(row.get(name)) for name in names] for row in rows)
    with opener(path) as file:
        file.write(as_csv([names, *cells]))


def escaped(text: str) -> str:
    """For Markdown."""
    special = r"([\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[]))"
    return re.sub(special, r"\\\1", " ".join(text.split()))


def markdown(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(escaped, cells)) + " |"

    lines = [line(table.header), line(["---"] * len(table.header)), *map(line, table.body)]
    return "\n".join([f"## {table.title}", "", *lines, ""])


def latex(table: Table) -> str:
    def text(cell: str) -> str:
        return " ".join(cell.split()).translate(str.maketrans(_LATEX))

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def stacked(title: str) -> str:
        return (
            r"\shortstack[l]{"
            + r"\\ ".join(map(text, textwrap.wrap(title, 12, break_long_words=False)))
            + "}"
        )

    long = (max(map(len, column)) > LONG_CELL for column in zip(*table.body, strict=True))
    forms = "".join("p{9em}" if wrapped else "l" for wrapped in long)
    start = [
        f"% {table.title}",
        rf"{{\footnotesize\setlength{{\tabcolsep}}{{3pt}}\begin{{tabular}}{{{forms}}}",
        r"\hline",
    ]
    body = [
        line(map(stacked, table.header)),
        r"\hline",
        *(line(map(text, c)) for c in table.body),
        r"\hline",
    ]
    return "\n".join([*start, *body, r"\end{tabular}}", ""])


def as_html(table: Table) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = "\n".join([line(table.header, "th"), *(line(cells, "td") for cells in table.body)])
    return f'<h2>{html.escape(table.title)}</h2><div class="wide"><table>{lines}</table></div>'
