"""Progress and messages, on standard error; results, on standard output."""

import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from kmtorch.cli.arguments import usage
from kmtorch.config.configure import configure


def _printable(text: str) -> str:
    """Escape the control characters and stray bytes that a file's name may hold."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(message: object) -> None:
    sys.stderr.write(f"kmtorch: {_printable(str(message))}\n")


def explain(title: str, table: str) -> None:
    print(_printable(title), textwrap.indent(table, "  "), sep="\n")


def check_settings(method: str, settings: Mapping[str, Any], **call: Any) -> None:
    """Refuse wrong constants before any work, and say once which settings have no effect."""
    with usage():
        ignored = configure(method, settings, **call).ignored
    for message in ignored.values():
        say(message)


@contextmanager
def progress(label: str, total: int, quiet: bool = False) -> Iterator[Callable[[int], None]]:
    console = Console(stderr=True)
    if quiet or not console.is_terminal:  # a disabled bar still prints a line, in older versions
        yield lambda count: None
        return
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def show(frame: Any) -> None:
    """Print a pandas frame of text."""
    print(frame.map(_printable).rename(columns=_printable).to_string(index=False))
