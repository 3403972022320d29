"""Tables as CSV, Markdown, LaTeX and HTML. Text from users stays text in each."""

import csv
import html
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kmtorch.atomic import replacing
from kmtorch.study.cases import SCORES, Record
from kmtorch.study.statistics import Table

_CONTEXT = ("error", "device", "kmtorch", "torch", "python", "settings", "version")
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
    if isinstance(value, dict):
        return json.dumps(value)
    # A spreadsheet would run such text as a formula.
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def write_csv(path: Path, rows: Sequence[Record], swept: Sequence[str]) -> None:
    columns = ["set", "name", "method", *swept, "seed", "status", *SCORES, *_CONTEXT]
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)


def markdown(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        special = r"([\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[]))"
        return (
            "| " + " | ".join(re.sub(special, r"\\\1", " ".join(c.split())) for c in cells) + " |"
        )

    lines = [line(table.header), line(["---"] * len(table.header)), *map(line, table.body)]
    return "\n".join([f"## {table.title}", "", *lines, ""])


def latex(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return (
            " & ".join(" ".join(c.split()).translate(str.maketrans(_LATEX)) for c in cells) + r" \\"
        )

    start = [f"% {table.title}", rf"\begin{{tabular}}{{{'l' * len(table.header)}}}", r"\hline"]
    body = [line(table.header), r"\hline", *map(line, table.body), r"\hline"]
    return "\n".join([*start, *body, r"\end{tabular}", ""])


def as_html(table: Table) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = "\n".join([line(table.header, "th"), *(line(cells, "td") for cells in table.body)])
    return f'<h2>{html.escape(table.title)}</h2><div class="wide"><table>{lines}</table></div>'
