"""What became of each image of a run: its messages, the log and the closing summary."""

import json
import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kmtorch.cli import console
from kmtorch.cli.arguments import UsageError, as_flags
from kmtorch.io import atomic
from kmtorch.io.cells import as_csv
from kmtorch.io.picture import FileError, cause
from kmtorch.kernels import measured
from kmtorch.kernels.figures import Figures
from kmtorch.result import Result
from kmtorch.select.status import Status

VERSION = 2
_FIRST = (
    *("input", "page", "output", "status", "confidence", "noise", "blur_width", "seconds"),
    *("message", "version"),
)
COLUMNS = {1: _FIRST, 2: (*_FIRST, "fwhm", "ellipticity", "angle")}  # by version
OUTCOMES = ("done", "unchanged", "uncertain", "skipped", "failed")
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


def _figure(value: float) -> float | None:
    return float(f"{value:.4g}") if math.isfinite(value) else None


class Log:
    """Rows are added as they come, so that an interrupted run keeps its own, and the next goes on."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.as_json, head = path.suffix.lower() in JSON_SUFFIXES, b""
        if path.is_file():
            with path.open("rb") as file:
                head = file.readline(1024)
        if head and not head.startswith(b'{"input"' if self.as_json else b"input,page,"):
            raise UsageError(f"{path}: it exists, and is no log of kmtorch's; choose another name")
        # A table that is continued keeps its columns.
        header = tuple(head.decode(errors="replace").strip().split(","))
        older = [n for n, columns in COLUMNS.items() if columns == header and not overwrite]
        self.version = older[0] if older else VERSION
        self.path = path
        if overwrite and path.is_file():
            path.write_bytes(b"")
        is_new = overwrite or not head
        atomic.append(path, as_csv([COLUMNS[VERSION]]) if is_new and not self.as_json else b"")

    def add(self, entries: dict[str, Any]) -> None:
        row = {name: entries.get(name) for name in COLUMNS[self.version]}
        row["version"] = self.version
        line = json.dumps(row).encode() + b"\n" if self.as_json else as_csv([row.values()])
        atomic.append(self.path, line)


class Ledger:
    """The reader, the solver and the writer all report here, each from its own thread."""

    def __init__(self, log: Log | None, quiet: bool, explain: bool = False) -> None:
        self.log, self.quiet, self.explain = log, quiet, explain
        self.counts: Counter[str] = Counter()
        self.kept = 0
        self.advance: Callable[[int], None] = lambda count: None
        self.lock = threading.Lock()

    def remark(self, message: str) -> None:
        if not self.quiet:
            console.say(message)

    def _enter(self, outcome: str, source: Path, message: str, **entries: Any) -> None:
        with self.lock:
            self.counts[outcome] += 1
            if self.log:
                self.log.add(
                    {"input": str(source), "status": outcome, "message": message} | entries
                )

    def fail(self, source: Path, fault: str | BaseException) -> None:
        """Record that an input failed. A `FileError` names its own file, which may be another."""
        text = fault if isinstance(fault, str) else as_flags(cause(fault))
        line = str(fault) if isinstance(fault, FileError) else f"{source}: {text}"
        console.say(line)
        self._enter("failed", source, line.removeprefix(f"{source}: "))
        self.advance(1)

    def skip(self, source: Path, why: str) -> None:
        self.remark(f"{source}: skipped: {why}")
        self._enter("skipped", source, why)

    def keep(self, source: Path, target: Path) -> None:
        self._enter("skipped", source, "its result exists", output=str(target))
        self.kept += 1
        self.advance(1)

    def done(
        self,
        source: Path,
        target: Path,
        results: Sequence[Result | None],
        psfs: Sequence[Figures | None],
        seconds: float,
        remarks: Sequence[str],
    ) -> None:
        """Record a finished input, by each page's result and PSF. A known kernel gives no result."""
        for remark in remarks:
            self.remark(remark)
        for page, result in enumerate(results):
            status, notes = result.status if result else Status.OK, list(remarks)
            entries = {"page": page, "output": str(target), "status": str(status)}
            entries["seconds"] = _figure(seconds / len(results))
            if psf := psfs[page]:
                shown = psf._replace(angle=math.degrees(psf.angle) % 180)._asdict()
                entries |= {name: _figure(value) for name, value in shown.items()}
            outcome = "done" if status == Status.OK else "uncertain"
            if result:
                kernels = result.kernel.reshape(-1, *result.kernel.shape[-2:])
                used = kernels[kernels.amax((1, 2)) < 1]  # an untouched frame has an impulse
                width = sum(map(measured.width, used)) / max(len(used), 1)
                figures = {
                    "confidence": result.confidence,
                    "noise": result.noise,
                    "blur_width": width,
                }
                entries |= {name: _figure(float(value)) for name, value in figures.items()}
                if status in (Status.SHARP, Status.LOW_STRUCTURE) and not len(used):
                    outcome = "unchanged"
            label = f"{source}{f', page {page}' * (len(results) > 1)}"
            advice = [] if status == Status.OK else [status.advice]
            if result and result.trace.left_out:
                advice.insert(0, f"left out of the shared fit, since {result.trace.left_out}")
            own = [
                as_flags(t) for t in (*advice, *(result.trace.ignored.values() if result else ()))
            ]
            for note in own:
                self.remark(f"{label}: {note}")
            notes = own + notes
            if result and self.explain:
                console.explain(f"{label}: {status}", repr(result.trace))
            self._enter(
                outcome, source, "; ".join(n.removeprefix(f"{source}: ") for n in notes), **entries
            )
        self.advance(1)

    def close(self) -> None:
        if self.kept:
            self.remark(f"kept {self.kept} existing results; --overwrite replaces them")
        if not self.quiet:
            print(", ".join(f"{self.counts[outcome]} {outcome}" for outcome in OUTCOMES))
