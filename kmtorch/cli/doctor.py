"""`kmtorch doctor`: a report on a device, printed row by row so that an abort loses none."""

import os
import platform
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata

import torch

from kmtorch import __version__
from kmtorch.cli.arguments import usage
from kmtorch.doctor import speed
from kmtorch.doctor.checks import Check, Checks
from kmtorch.io.picture import cause
from kmtorch.ops import runtime

PACKAGES = ("torch", "torchvision", "numpy", "pillow", "tifffile", "imagecodecs", "astropy", "av")
SECONDS = 480  # for the whole report
ROW_SECONDS, COMPILE_SECONDS = 60, 240  # that must be left of those when a row begins
NAME_WIDTH = 40
CHECK_COLUMNS = "dB, CPU", "dB, device", "agreement (dB)", "input gradient", "parameter gradient"
SPEED_COLUMNS = "images", "first call (s)", "later (s)", "images a second", "peak GiB"
Cells = tuple[list[str], bool]  # a row's figures, and whether they are good


class Report:
    def __init__(self) -> None:
        self.deadline = time.monotonic() + SECONDS
        self.counts: Counter[str] = Counter()
        self.columns: Sequence[str] = ()

    def table(self, title: str, columns: Sequence[str]) -> None:
        self.columns = columns
        print(f"\n{title}")
        self._line("", columns, "")

    def row(self, name: str, make: Callable[[], Cells], seconds: float = ROW_SECONDS) -> None:
        cells, verdict = list[str](), "skipped: too little time is left"
        if time.monotonic() + seconds < self.deadline:
            try:
                cells, good = make()
                verdict = "ok" if good else "FAILED: it differs from the CPU"
            except Exception as error:
                verdict = f"FAILED: {type(error).__name__}: {cause(error)}"
        self.counts[verdict.partition(":")[0].lower()] += 1
        self._line(name, cells, verdict)

    def _line(self, name: str, cells: Sequence[str], verdict: str) -> None:
        filled = zip([*cells, *[""] * len(self.columns)], self.columns, strict=False)
        figures = (cell.rjust(len(column)) for cell, column in filled)
        print("  ".join([name.ljust(NAME_WIDTH), *figures, verdict]).rstrip(), flush=True)


def _checked(checks: Checks, check: Check, device: torch.device) -> Cells:
    scores, agreement, cosines, passed = checks.compare(check, device)
    cells = [*(f"{score:.2f}" for score in scores), f"{agreement:.0f}"]
    return cells + [f"{cosine:.3f}" for cosine in cosines], passed


def _measured(measurement: speed.Measurement) -> Cells:
    (first, seconds, peak), images = measurement.run(), measurement.images
    memory = "" if peak is None else f"{peak / 2**30:.2f}"
    return [str(images), f"{first:.3f}", f"{seconds:.3f}", f"{images / seconds:.1f}", memory], True


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _machine(device: torch.device) -> Iterator[str]:
    yield f"kmtorch {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(map(_version, PACKAGES))
    vectors = torch.backends.cpu.get_cpu_capability()
    yield f"CPU: {platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        yield (
            f"Device: {card.name}, {card.total_memory / 2**30:.0f} GiB, "
            f"capability {card.major}.{card.minor}, CUDA {torch.version.cuda}"
        )
    else:
        yield f"Device: {device}" + ", so this only shows that everything runs" * (
            device.type == "cpu"
        )


def run(arguments: Namespace) -> int:
    with usage():
        device = runtime.pick_device(arguments.device)
    if device.type == "cuda":  # deterministic products need it, before the first one
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    print(*_machine(device), sep="\n", flush=True)
    report, checks, parts = Report(), Checks(), arguments.only

    def check(one: Check, seconds: float = ROW_SECONDS) -> None:
        report.row(one.name, partial(_checked, checks, one, device), seconds)

    if "checks" in parts:
        report.table("Results, and the cosines of gradients, against the CPU's", CHECK_COLUMNS)
        for one in checks.plain():
            check(one)
    if "speed" in parts:
        report.table(f"Speed, on grey images of {speed.SIDE}×{speed.SIDE}", SPEED_COLUMNS)
        for measurement in speed.measurements(device):
            report.row(measurement.name, partial(_measured, measurement))
    # These come last, since they take long, and a failed capture can spoil the device.
    if "compiled" in parts:
        report.table("Compiled and captured, against the CPU's plain results", CHECK_COLUMNS)
        check(checks.compiled(), COMPILE_SECONDS)
        if device.type == "cuda":
            check(checks.replayed())
            check(checks.captured())
            if "speed" in parts:
                report.table("Speed as a CUDA graph", SPEED_COLUMNS)
                measurement = speed.graphed_training(device)
                report.row(measurement.name, partial(_measured, measurement))
    print("\n" + ", ".join(f"{report.counts[kind]} {kind}" for kind in ("ok", "failed", "skipped")))
    return int(report.counts["failed"] > 0)
