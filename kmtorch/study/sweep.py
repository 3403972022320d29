"""A resumable sweep: run the cases that are missing, store each as it ends, and report."""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kmtorch import io
from kmtorch.config import checks
from kmtorch.config.configure import configure, flat_settings, warn
from kmtorch.config.methods import for_burst
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.estimate.progress import bar
from kmtorch.io.atomic import writing
from kmtorch.io.files import store
from kmtorch.io.formats import split_name
from kmtorch.ops import runtime
from kmtorch.study import tables
from kmtorch.study.cases import BATCH, FAILED, Outcome, Record, Wanted, context, run_cases
from kmtorch.study.cluster import Task, local_cluster, on_cluster
from kmtorch.study.folder import ReportFolder
from kmtorch.study.identity import fingerprint, is_certain
from kmtorch.study.plan import VERSION, Case, plan, stored
from kmtorch.study.report import write_report
from kmtorch.study.spec import DATA, Metric, Run, Spec, parse, read_spec

Progress = Callable[[int], AbstractContextManager[Callable[[int], None]]]


def _unshown(total: int) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda count: None)


def _defaults(run: Run) -> dict[str, Any]:
    """Return the run's default settings, in which `rounds` is None if a burst's frames decide it."""
    if run.method not in METHOD_NAMES:
        return {}
    method = configure(run.method, run.current).method
    open_ended = run.burst > 1 and for_burst(method, False).schedule != method.schedule
    return flat_settings(run.method, {}) | ({"rounds": None} if open_ended else {})


class Sweep:
    def __init__(self, spec: Spec, output: Path, device: Any, scheduler: str | None) -> None:
        if not spec.sets:
            raise ValueError("the spec needs sets = [...] or a [simulate.NAME] table")
        listed = (
            [str(one) for one in device]
            if isinstance(device, list | tuple)
            else str(device).split(",")
        )
        if not listed or (scheduler and len(listed) > 1):
            raise ValueError("device must be one name, or without a scheduler a list of them")
        self.workers = (
            []
            if scheduler or len(listed) == 1
            else [str(runtime.pick_device(one)) for one in listed]
        )
        device = listed[0]
        self.here = None if scheduler else context(runtime.pick_device(device))
        self.spec, self.output, self.device, self.scheduler = (
            spec,
            output.resolve(),
            device,
            scheduler,
        )
        self.metrics = {name: fingerprint(metric) for name, metric in spec.metrics.items()}
        self.folder = ReportFolder(self.output)
        self.folder.claim()
        self.cases = plan(spec, output)

    def _is_done(self, case: Case, record: Record | None, retry: bool) -> bool:
        if not all(map(is_certain, [*case.settings.values(), *self.metrics.values()])):
            return False
        if record is None or record["status"] == FAILED:
            return record is not None and not retry
        image = record.get("image_file")
        lacks_image = self.spec.save_images and not (image and (self.output / image).exists())
        return not lacks_image and self.metrics.items() <= record.get("metrics", {}).items()

    def _store(self, case: Case, outcome: Outcome) -> None:
        settings = _defaults(case.run) | case.settings
        record = {"version": VERSION, "method": case.run.method, "settings": settings}
        record |= outcome.record | {"metrics": self.metrics}
        if outcome.kernel is not None:
            record["kernel_file"] = name = f"kernels/{case.path.stem}.npy"
            with writing(self.output / name) as file:
                np.save(file, outcome.kernel.numpy())
            if outcome.blur:
                outcome.blur.save((self.output / name).with_suffix(".json"))
        if outcome.image is not None:
            suffix = split_name(case.sample.blurred)[1].lower()
            suffix = suffix if suffix in (".png", ".tif", ".tiff", ".fits", ".npy") else ".tif"
            record["image_file"] = name = f"images/{case.path.stem}{suffix}"
            like = io.read(case.sample.blurred)
            store(
                self.output / name,
                outcome.image,
                like,
                None,
                True,
                f"deblurred with method {case.run.method}",
            )
        with writing(case.path) as file:  # last, as the sign that all is there
            file.write(json.dumps(record).encode())

    def _task(self, chunk: list[Case]) -> Task:
        spec, first = self.spec, chunk[0]
        wanted = Wanted(
            first.scoring, spec.error_ratio, spec.metrics, spec.save_images, spec.true_kernel
        )
        return (
            [case.sample for case in chunk],
            first.run.method,
            first.run.current,
            self.device,
            wanted,
        )

    def _work(self, cases: Sequence[Case], say: Callable[[str], None]) -> Iterator[int]:
        """Run and store `cases`; yields how many each finished task held."""
        chunks: list[list[Case]] = []
        for case in cases:
            last = chunks[-1] if chunks else None
            if (
                last
                and len(last) < BATCH
                and last[0].run is case.run
                and last[0].labels == case.labels
            ):
                last.append(case)
            else:
                chunks.append([case])
        tasks = [self._task(chunk) for chunk in chunks]
        local = ((index, run_cases(*task)) for index, task in enumerate(tasks))
        with (
            local_cluster(self.workers) if self.workers else nullcontext(self.scheduler) as address
        ):
            for index, outcomes in on_cluster(address, tasks, say) if address else local:
                for case, outcome in zip(chunks[index], outcomes, strict=True):
                    self._store(case, outcome)
                yield len(outcomes)

    def rows(self) -> list[Record]:
        """The finished cases, in the spec's order. A picture stays on disk, under "path"."""
        table = []
        for case in self.cases:
            if record := stored(case.path):
                trace = record.get("trace", {})
                for large in ("picture", "crops", "trace"):
                    record.pop(large, None)
                labels = (
                    case.labels | case.run.point | {"name": case.sample.name, "seed": case.run.seed}
                )
                labels |= self.spec.labels.get(case.sample.name, {})
                idle = trace.get("ignored", {})
                notes = {
                    "ignored": " ".join(case.run.ignored | idle),
                    "scoring": str(case.scoring),
                    "notes": list(idle.values()),
                }
                table.append(record | labels | notes | {"path": case.path})
        return table

    @property
    def columns(self) -> list[str]:
        """The data's axes, the swept settings, and the images' own labels."""
        present = {name for case in self.cases for name in case.labels}
        own = dict.fromkeys(name for labels in self.spec.labels.values() for name in labels)
        return [*(name for name in DATA if name in present), *self.spec.swept, *own]

    def run(
        self,
        retry: bool = False,
        say: Callable[[str], None] = lambda text: None,
        progress: Progress = _unshown,
    ) -> list[Record]:
        waiting: dict[Path, Case] = {}
        foreign = set()
        for case in self.cases:
            if not self._is_done(case, record := stored(case.path), retry):
                waiting.setdefault(case.path, case)
            elif record and self.here:
                origin = [record.get(key) for key in ("kmtorch", "device")]
                if record["status"] != FAILED and origin != [
                    self.here["kmtorch"],
                    self.here["device"],
                ]:
                    foreign.add("kmtorch {} on {}".format(*origin))
        if foreign:
            origins = " and ".join(sorted(foreign))
            say(f"some finished cases are from {origins}; a new folder runs them anew")
        try:
            with progress(len(waiting)) as advance:
                for count in self._work(list(waiting.values()), say) if waiting else ():
                    advance(count)
        finally:
            rows = self.rows()
            scores = [*self.metrics, *["true_kernel_gain"] * self.spec.true_kernel]
            path = self.output / "results.csv"
            tables.write_csv(path, rows, self.columns, scores, self.folder.writing)
        return rows


def sweep(
    spec: Mapping[str, Any] | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    metrics: Mapping[str, Metric] | None = None,
    device: Any = "auto",
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Run a grid of experiments, and write its tables and its report.

    Args:
        spec: A TOML file, or a dict with the same keys. In a dict, settings may be your own parts,
            and methods may be your own functions or modules.
        folder: Where the results go. Cases that it already holds are not run again.
        metrics: Further columns: for each name, a function of the restored and the sharp image,
            both (C, H, W).
        device: Where to compute. A list of devices starts a worker for each.
        scheduler: The address of a dask scheduler, to run on a cluster.
        retry_failed: Whether to run again the cases that failed before.
        progress: Whether to show a bar.

    Returns:
        A dict for each case, which `pandas.DataFrame` takes. A case that fails is recorded, and
        raises nothing.

    Raises:
        ValueError: If the spec is wrong. It is checked as a whole before any work.

    Examples:
        >>> drawn = {"shake": {"kind": "shake", "strengths": [7], "frames": 1, "size": 64}}
        >>> rows = kmtorch.sweep({"methods": ["fast"], "simulate": drawn}, "run")
        >>> [row["method"] for row in rows]
        ['fast']
    """
    if not isinstance(spec, Mapping | str | os.PathLike):
        raise TypeError(f"spec must be a dict or a TOML file's path, got {type(spec).__name__}")
    read = (
        parse(dict(spec), "Sweep", Path()) if isinstance(spec, Mapping) else read_spec(Path(spec))
    )
    if not isinstance(metrics := {} if metrics is None else metrics, Mapping):
        raise TypeError("metrics must be a dict from a column's name to a function")
    for name, metric in metrics.items():
        if not (isinstance(name, str) and callable(metric)):
            raise TypeError(f"metrics must map names to functions, got {name!r}: {metric!r}")
        if name in (
            *tables.columns([*DATA, *read.swept], []),
            "picture",
            "crops",
            "trace",
            "notes",
            "path",
            "metrics",
        ):
            raise ValueError(f"the metric {name!r} has the name of a built-in column")
    warn({text: text for text in read.ignored})
    job = Sweep(replace(read, metrics=dict(metrics)), Path(folder), device, scheduler)
    shown = checks.flag("progress", progress)
    rows = job.run(
        retry_failed,
        lambda text: warnings.warn(text, stacklevel=4),
        partial(bar, "sweeping") if shown else _unshown,
    )
    warn({text: text for row in rows for text in row["notes"]})
    write_report(job.output, job.spec, rows, job.columns)
    if failed := [row["error"] for row in rows if row["status"] == FAILED]:
        warnings.warn(f"{len(failed)} cases failed, the first with: {failed[0]}", stacklevel=2)
    columns = tables.columns(job.columns, list(metrics))
    return [{column: row.get(column) for column in columns} for row in rows]
