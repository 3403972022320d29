"""Progress and messages, on standard error; results, on standard output."""

import sys
import textwrap
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from kmtorch.cli.arguments import usage
from kmtorch.config.configure import configure
from kmtorch.estimate.progress import bar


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


def progress(
    label: str, total: int, quiet: bool = False
) -> AbstractContextManager[Callable[[int], None]]:
    return bar(label, total, not quiet and sys.stderr.isatty())


def show(frame: Any) -> None:
    """Print a pandas frame of text."""
    print(frame.map(_printable).rename(columns=_printable).to_string(index=False))
