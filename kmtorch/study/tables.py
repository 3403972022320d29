"""Tables as CSV, Markdown and LaTeX. Text from users stays text in each."""

import json
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas

from kmtorch.io.atomic import Opener, writing
from kmtorch.io.cells import as_csv
from kmtorch.libraries import needed
from kmtorch.study.scoring import SCORES, Record

_CONTEXT = (
    *("error", "device", "kmtorch", "torch", "python", "settings", "version"),
    *("threads", "ignored", "scoring", "kernel_file", "image_file", "winner", "trace"),
)
LONG_CELL = 24  # characters; a column with longer ones is wrapped
# pandas's own escaping leaves the last four, which print wrongly or start an argument.
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
}


class Table(NamedTuple):
    title: str
    frame: pandas.DataFrame  # of text, with no index to show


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
    values = (map(row.get, names) for row in rows)
    cells = ([json.dumps(x) if isinstance(x, dict) else x for x in row] for row in values)
    with opener(path) as file:
        file.write(as_csv([names, *cells]))


def escaped(text: str) -> str:
    """Return the text as one line of Markdown."""
    special = r"([\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[]))"
    return re.sub(special, r"\\\1", " ".join(text.split()))


def markdown(table: Table) -> str:
    needed("tabulate", "tables.md")
    frame = table.frame.map(escaped).rename(columns=escaped)
    lines = frame.to_markdown(index=False, tablefmt="github", stralign=None, disable_numparse=True)
    return f"## {escaped(table.title)}\n\n{lines}\n"


def latex(table: Table) -> str:
    """Return a `tabular` that needs no package."""

    def text(cell: str) -> str:
        return " ".join(cell.split()).translate(str.maketrans(_LATEX))

    def stacked(title: str) -> str:
        lines = textwrap.wrap(title, 12, break_long_words=False)
        return r"\shortstack[l]{" + r"\\ ".join(map(text, lines)) + "}"

    forms = "".join("p{9em}" if n > LONG_CELL else "l" for n in table.frame.map(len).max())
    rules = [{"selector": f"{name}rule", "props": ":hline;"} for name in ("top", "mid", "bottom")]
    style = table.frame.style.hide().format(text).format_index(stacked, axis=1)
    tabular = style.set_table_styles(rules).to_latex(column_format=forms).rstrip()
    return f"% {text(table.title)}\n{{\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}{tabular}}}\n"
