"""A resumable sweep: run the cases that are missing, store each as it ends, and report."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas
import torch

from kmtorch.config import checks
from kmtorch.config.configure import warn
from kmtorch.estimate.progress import bar
from kmtorch.io import files, previews
from kmtorch.io.manifest import numbered
from kmtorch.ops import runtime
from kmtorch.ops.graphs import THREAD_NAME
from kmtorch.result import Result
from kmtorch.study import pictures, scoring, store, tables
from kmtorch.study.cases import FAILED, Outcome, Wanted, context, run_cases, solved
from kmtorch.study.cluster import Task, local_cluster, on_cluster
from kmtorch.study.folder import ReportFolder
from kmtorch.study.identity import fingerprint, is_certain
from kmtorch.study.loading import THREADS, ahead, load
from kmtorch.study.plan import TWINS, Case, plan, stored, twins
from kmtorch.study.report import write_report
from kmtorch.study.scoring import Metric, Record
from kmtorch.study.spec import DATA, Spec, parse, read_spec

TASKS, TASK_CASES = 32, (10, 1024)  # a cluster gets about so many tasks, each of so many cases
Progress = Callable[[int], AbstractContextManager[Callable[[int], None]]]
_UNSHOWN: Progress = partial(bar, "", shown=False)


class Sweep:
    """A spec's cases, their folder, and where they run."""

    def __init__(
        self, spec: Spec, output: Path, device: Any, scheduler: str | None, batch: int | None = None
    ) -> None:
        if not spec.sets:
            raise ValueError("the spec needs sets = [...] or a [simulate.NAME] table")
        listed = (
            list(map(str, device)) if isinstance(device, list | tuple) else str(device).split(",")
        )
        if not listed or (scheduler and len(listed) > 1):
            raise ValueError("device must be one name, or without a scheduler a list of them")
        self.workers = [str(runtime.pick_device(one)) for one in listed if len(listed) > 1]
        self.spec, self.output, self.device = spec, output.resolve(), listed[0]
        self.scheduler, self.batch = scheduler, batch
        if batch is not None:
            checks.whole("batch_size", batch, 1)
        self.local = torch.device("cpu") if scheduler else runtime.pick_device(self.device)
        self.metrics = {name: fingerprint(metric) for name, metric in spec.metrics.items()}
        self.folder = ReportFolder(self.output)
        self.folder.claim()
        self.cases = plan(spec, output)
        self.twins = twins(self.cases)

    def _stale(self, case: Case, record: Record | None, retry: bool) -> list[str] | None:
        """Return the metrics that a stored case lacks, or None if it has to be solved."""
        if record is None or not all(map(is_certain, case.settings.values())):
            return None
        if record["status"] == FAILED:
            return None if retry else []
        known, faults = record.get("metrics", {}), record.get("faults", {}) if retry else {}
        stale = [
            name
            for name, mark in self.metrics.items()
            if known.get(name) != mark or not is_certain(mark) or name in faults
        ]
        return (
            None
            if (stale or self.spec.save_images) and not store.saved_image(case, record)
            else stale
        )

    def _measure(self, case: Case, record: Record, names: list[str]) -> Record:
        """Add these metrics to a stored case, from its saved image."""
        image, own = store.saved_image(case, record), {n: self.spec.metrics[n] for n in names}
        assert image is not None
        new = store.measured_anew(case, image, own, self.local)
        kept = {n: why for n, why in record.get("faults", {}).items() if n not in names}
        marks = record.get("metrics", {}) | self.metrics
        return store.write(case, record | new | {"faults": kept | new["faults"], "metrics": marks})

    def _task(self, chunk: list[Case]) -> Task:
        spec, run = self.spec, chunk[0].run
        wanted = Wanted(
            spec.error_ratio, spec.metrics, spec.save_images, spec.true_kernel, self.batch
        )
        if chunk[0].path.parent.name == TWINS:
            wanted = Wanted(False, {}, batch_size=self.batch)
        return [case.sample for case in chunk], run.method, run.current, self.device, wanted

    def _outcomes(
        self, cases: Sequence[Case], say: Callable[[str], None]
    ) -> Iterator[tuple[Case, Outcome]]:
        """Solve the cases. Those of one run go together, whichever their set and strength."""
        runs: dict[int, list[Case]] = {}
        for case in cases:
            runs.setdefault(id(case.run), []).append(case)
        if not (self.workers or self.scheduler):
            for chunk in runs.values():
                yield from ((chunk[n], outcome) for n, outcome in run_cases(*self._task(chunk)))
            return
        size = self.batch or min(max(math.ceil(len(cases) / TASKS), TASK_CASES[0]), TASK_CASES[1])
        chunks = [own[n : n + size] for own in runs.values() for n in range(0, len(own), size)]
        with (
            local_cluster(self.workers) if self.workers else nullcontext(self.scheduler) as address
        ):
            for index, outcomes in on_cluster(str(address), list(map(self._task, chunks)), say):
                yield from ((chunks[index][n], outcome) for n, outcome in outcomes)

    def _solve(
        self, cases: Sequence[Case], say: Callable[[str], None]
    ) -> Iterator[tuple[Case, Record]]:
        """Solve and store the cases, and yield each once it is on disk."""
        defaults = {
            key: store.defaults(run) for key, run in {id(c.run): c.run for c in cases}.items()
        }

        def save(finished: tuple[Case, Outcome]) -> tuple[Case, Record]:
            case, outcome = finished
            labels = {"settings": defaults[id(case.run)] | case.settings, "metrics": self.metrics}
            return case, store.save(case, outcome, labels)

        with ThreadPoolExecutor(THREADS, THREAD_NAME) as pool:
            saving = ahead(pool, save, self._outcomes(cases, say) if cases else (), lambda: THREADS)
            yield from (future.result() for future in saving)

    def _row(self, case: Case, record: Record) -> Record:
        row = store.row(case, record) | {**self.spec.labels.get(case.sample.name, {})}
        twin = case.path in self.twins and stored(self.twins[case.path].path)
        return row | {"twin_psnr": twin["psnr"] if twin else None}

    def rows(self) -> list[Record]:
        """Return the finished cases, in the spec's order."""
        return [self._row(case, record) for case in self.cases if (record := stored(case.path))]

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
        progress: Progress = _UNSHOWN,
        callback: Callable[[Record], object] = lambda row: None,
    ) -> list[Record]:
        """Compute what is missing, give each new row to the `callback`, and write `results.csv`."""
        waiting, lacking, foreign, here = dict[Path, Case](), [], set(), context(self.local)
        for case in self.cases:
            stale = self._stale(case, record := stored(case.path), retry)
            twin = self.twins.get(case.path)
            origin = [(record or here).get(key) for key in ("kmtorch", "device")]
            usual = self.scheduler or origin == [here["kmtorch"], here["device"]]
            if stale is None or record is None:
                waiting.setdefault(case.path, case)
            elif stale:
                lacking.append((case, record, stale))
            if not (stale is None or usual or (record and record["status"] == FAILED)):
                foreign.add("kmtorch {} on {}".format(*origin))
            elif twin and (stale is None or not twin.path.exists()):
                waiting.setdefault(twin.path, twin)
        if foreign:
            origins = " and ".join(sorted(foreign))
            say(f"some finished cases are from {origins}; a new folder runs them anew")
        measured = ((case, self._measure(case, *rest)) for case, *rest in lacking)  # type: ignore[arg-type]
        try:
            with progress(len(waiting) + len(lacking)) as advance:
                for source in (measured, self._solve(list(waiting.values()), say)):
                    for case, done in source:
                        if case.path.parent.name != TWINS:
                            callback(self._row(case, done))
                        advance(1)
        finally:
            rows, path = self.rows(), self.output / "results.csv"
            scores = [*self.metrics, *["true_kernel_gain"] * self.spec.true_kernel]
            tables.write_csv(path, rows, self.columns, scores, self.folder.writing)
        return rows

    def replay(self, row: int) -> tuple[Result, Path]:
        """Solve the case of this row again, and return its result and the path of its picture."""
        finished = [case for case in self.cases if stored(case.path)]
        if not finished:
            raise ValueError(f"{self.output}: it holds no finished case of this spec")
        case = finished[checks.whole("the row", row, 0, len(finished) - 1)]
        loaded = load(case.sample)
        frames = runtime.moved(loaded.frames[None], self.local)
        (result,) = solved([loaded], frames, case.run.method, case.run.current)[1]()
        images = {"blurred": loaded.frames[0], "restored": result.image, "sharp": loaded.sharp}
        kernels = pictures.on_one_grid(scoring.first_kernel(result), loaded.kernel)
        picture = previews.comparison(images, dict(zip(("found", "true"), kernels, strict=False)))
        path = next(filter(self.folder.is_free, numbered(self.output / "replays" / f"{row}.png")))
        files.store(path, picture, None, None, True, "", opener=self.folder.writing)
        return result, path


class Rows(list[dict[str, Any]]):
    """What `sweep` returns: a list with a dict for each case, in the order of `results.csv`."""

    def __init__(self, rows: Sequence[dict[str, Any]], job: Sweep) -> None:
        super().__init__(rows)
        self._job = job

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # the job may hold functions that cannot be pickled

    @property
    def frame(self) -> pandas.DataFrame:
        """The rows as a pandas frame."""
        return pandas.DataFrame(self)

    def replay(self, row: int) -> Result:
        """Solve the case of this row again, and draw it as `replays/ROW.png` in the sweep's folder."""
        return self._job.replay(int(row))[0]


def sweep(
    spec: Mapping[str, Any] | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    metrics: Mapping[str, Metric] | None = None,
    device: Any = "auto",
    scheduler: str | None = None,
    batch_size: int | None = None,
    retry_failed: bool = False,
    progress: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
) -> Rows:
    """Run a grid of experiments, and write its tables and its report.

    Args:
        spec: A TOML file, or a dict with the same keys. In a dict, settings may be your own parts,
            and methods may be your own functions or modules.
        folder: Where the results go. Cases that it already holds are not run again.
        metrics: Further columns: for each name, a function of the restored and the sharp image,
            both (C, H, W). One that fails leaves its own cell empty.
        device: Where to compute. A list of devices starts a worker for each.
        scheduler: The address of a dask scheduler, to run on a cluster.
        batch_size: How many cases to solve at once. By default the device's free memory decides.
        retry_failed: Whether to run again the cases that failed before.
        progress: Whether to show a bar.
        callback: It is given each new row once that is stored, as a tracker would want it.

    Returns:
        A list with a dict for each case. Its `frame` is the same as a pandas frame, and its
        `replay(row)` solves one case again. A case that fails is recorded, and raises nothing.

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
        internal = "picture", "crops", "notes", "path", "metrics", "faults", "twin_psnr"
        if name in (*tables.columns([*DATA, *read.swept], []), *internal):
            raise ValueError(f"the metric {name!r} has the name of a built-in column")
    warn({text: text for text in read.ignored})
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    job = Sweep(replace(read, metrics=dict(metrics)), Path(folder), device, scheduler, batch_size)
    columns, shown = tables.columns(job.columns, list(metrics)), checks.flag("progress", progress)

    def public(row: Record) -> Record:
        return {column: row.get(column) for column in columns}

    rows = job.run(
        retry_failed,
        lambda text: warnings.warn(text, stacklevel=4),
        partial(bar, "sweeping", shown=shown),
        lambda row: callback and callback(public(row)),
    )
    for note in dict.fromkeys(note for row in rows for note in row["notes"]):
        if note.startswith("the metric"):
            warnings.warn(note, stacklevel=2)
        else:
            warn({note: note})
    write_report(job.output, job.spec, rows, job.columns)
    if failed := [row["error"] for row in rows if row["status"] == FAILED]:
        warnings.warn(f"{len(failed)} cases failed, the first with: {failed[0]}", stacklevel=2)
    return Rows(list(map(public, rows)), job)
