"""A set's pairs, from its folders or from a table in any dialect; and its `scoring.json`."""

import csv
import io
import json
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from kmtorch.config import checks
from kmtorch.io import stored
from kmtorch.io.cells import unguarded
from kmtorch.io.formats import format_of
from kmtorch.io.picture import blaming
from kmtorch.simulate.recipe import KINDS
from kmtorch.study.layouts import BLURRED, SHARP, laid_out

COLUMNS = ("name", "blurred", "sharp", "kernel")


class Pair(NamedTuple):
    name: str
    blurred: Path
    sharp: Path
    kernel: Path | None


class Scoring(NamedTuple):
    """The arguments of `metrics.align`."""

    border: int = 15
    shift: int = 10
    gain: bool = False

    def __str__(self) -> str:
        return (
            f"in grey, without a border of {self.border} pixels, at the best quarter-pixel shift "
            f"within ±{self.shift}" + ", with the exposure matched" * self.gain
        )


def _named_in(folder: Path, name: str) -> Path:
    """Return the file of this name in `folder`, in whatever case it is spelt."""
    others = (path for path in sorted(folder.glob("*.*")) if path.name.casefold() == name)
    return folder / name if (folder / name).exists() else next(others, folder / name)


def _rows(text: str) -> list[tuple[int, dict[str, str]]]:
    """Return the rows with their line numbers, under the delimiter that shows a header."""
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        lines = [
            (reader.line_num, [cell.strip().strip("\ufeff") for cell in row]) for row in reader
        ]
        for index, (_, cells) in enumerate(lines):
            header = [cell.casefold() for cell in cells]
            if "blurred" in header and "sharp" in header:
                for column in COLUMNS:
                    if header.count(column) > 1:
                        raise ValueError(f"it has two columns named {column!r}")
                return [
                    (number, dict(zip(header, row, strict=False)))
                    for number, row in lines[index + 1 :]
                    if any(row) and [cell.casefold() for cell in row] != header
                ]
    return _without_header(text)


def _without_header(text: str) -> list[tuple[int, dict[str, str]]]:
    """Read a list of two image files to a line, whose names must say which is which."""
    numbered = [(n, line.strip()) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    lines = [
        (n, re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", line) else " +", line))
        for n, line in numbered
    ]
    if lines and all(len(row) == 2 and all(format_of(Path(c)) for c in row) for _, row in lines):
        words = [[set(re.split(r"[\W_]+", cell.casefold())) for cell in row] for _, row in lines]
        # How much more the first column's names speak of blur than the second's.
        lean = sum(
            len((a - b) & {*BLURRED})
            + len((b - a) & {*SHARP})
            - len((b - a) & {*BLURRED})
            - len((a - b) & {*SHARP})
            for a, b in words
        )
        if not lean:
            raise ValueError(
                "its names do not tell which image is blurred; put 'blurred,sharp' on top"
            )
        roles = ("blurred", "sharp") if lean > 0 else ("sharp", "blurred")
        return [(number, dict(zip(roles, row, strict=True))) for number, row in lines]
    raise ValueError("no header row with the columns 'blurred' and 'sharp' was found")


def _locate(folder: Path, cell: str) -> Path:
    """Find a listed file, with Windows separators or in either Unicode form of its name."""
    spelt = cell.replace("\\", "/")
    names = spelt, unguarded(spelt)
    forms = (folder / unicodedata.normalize(form, n) for n in names for form in ("NFC", "NFD"))
    return next((path for path in forms if path.exists()), folder / spelt)


def read_pairs(folder: Path) -> list[Pair]:
    table = folder if folder.is_file() else _named_in(folder, "pairs.csv")
    pairs: dict[str, Pair] = {}
    if folder.is_dir() and not table.exists():
        with blaming(folder, "use it as a set"):
            for name, blurred, sharp in laid_out(folder):
                if pairs.setdefault(name, Pair(name, blurred, sharp, None)).blurred != blurred:
                    raise ValueError(
                        f"both {pairs[name].blurred} and {blurred.name} are named {name!r}"
                    )
            if not pairs:
                raise ValueError("it holds no blurred images")
        return list(pairs.values())
    with blaming(table, "read it"):
        for line, row in _rows(stored.text(table).replace("\x1a", "")):
            for column in ("blurred", "sharp"):
                if not row.get(column):
                    raise ValueError(f"line {line} has no {column!r} file")
            blurred, sharp = (_locate(table.parent, row[key]) for key in ("blurred", "sharp"))
            kernel = _locate(table.parent, row["kernel"]) if row.get("kernel") else None
            name = unguarded(row.get("name", "")) or blurred.stem
            if name in pairs and not row.get("name") and pairs[name].blurred != blurred:
                name = row["blurred"]  # scenes often number their frames alike
            if name in pairs:
                raise ValueError(f"line {line} repeats the name {name!r}")
            pairs[name] = Pair(name, blurred, sharp, kernel)
        if not pairs:
            raise ValueError("it lists no images")
    return list(pairs.values())


def read_scoring(folder: Path) -> Scoring:
    path = _named_in(folder.parent if folder.is_file() else folder, "scoring.json")
    if not path.exists():
        return Scoring()
    with blaming(path, "read it"):
        rules = json.loads(path.read_bytes())
        if not isinstance(rules, dict):
            raise ValueError("it holds no JSON object")
        for key in rules:
            checks.choice("key", key, Scoring._fields)
        scoring = Scoring(**rules)
        checks.whole("border", scoring.border, checks.whole("shift", scoring.shift, 0) + 1)
        checks.flag("gain", scoring.gain)
        return scoring


def by_strength(pairs: list[Pair]) -> dict[float | None, list[Pair]]:
    """Group pairs by the strength that `simulate` put in their names, or else all under None."""
    labels = "|".join(label for label, _ in KINDS.values())
    found = [re.search(rf"_(?:{labels})(\d+(?:\.\d+)?(?:e-\d+)?)_\d{{3,}}$", p.name) for p in pairs]
    groups: dict[float | None, list[Pair]] = {}
    for pair, match in zip(pairs, found, strict=True):
        groups.setdefault(float(match[1]) if match and all(found) else None, []).append(pair)
    return groups
