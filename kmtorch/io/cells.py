"""CSV that a spreadsheet opens as text. Every table is written through here. Free of torch."""

import csv
import re
from collections.abc import Iterable
from io import StringIO
from typing import Any

# A spreadsheet runs such text as a formula. Quotes before it are guarded too, so none is lost.
_RISKY = re.compile(r"'*\s*[=+\-@]")


def guarded(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _RISKY.match(value) else value


def unguarded(text: str) -> str:
    return text.removeprefix("'") if _RISKY.match(text) else text


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    csv.writer(text := StringIO()).writerows(map(guarded, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
