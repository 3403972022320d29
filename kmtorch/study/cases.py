"""Restore and score a list of cases, in batches. This is all that a cluster's worker runs."""

import platform
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import __version__
from kmtorch.api import deblur
from kmtorch.bursts import deblur_frames
from kmtorch.config.configure import with_tags
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.io.picture import cause
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops import runtime
from kmtorch.ops.graphs import THREAD_NAME
from kmtorch.result import Result
from kmtorch.study import own_methods, pictures, scoring
from kmtorch.study.loading import THREADS, Loaded, Sample, ahead, load
from kmtorch.study.scoring import Metric, Record

FAILED = "failed"
WAITING = 3  # batches' worth of cases at most wait for others of their shape
CPU_BATCH = 64  # more gain nothing there, and a kill would cost them
Batch = dict[int, Loaded]  # by their places in the list


class Wanted(NamedTuple):
    """What to score and return beside the usual, and how many cases to solve at once."""

    error_ratio: bool
    metrics: Mapping[str, Metric]
    image: bool = False
    true_kernel: bool = False
    batch_size: int | None = None  # by default, as many as the free memory holds


class Outcome(NamedTuple):
    record: Record
    kernel: Tensor | None = None
    blur: Mixture | Field | None = None
    image: Tensor | None = None


def failure(error: BaseException) -> Outcome:
    return Outcome({"status": FAILED, "error": cause(error)})


def context(device: torch.device) -> Record:
    """Return what a time belongs to."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    versions = {"kmtorch": __version__, "torch": str(torch.__version__)}
    return {
        "device": name,
        "threads": torch.get_num_threads(),
        "python": platform.python_version(),
        **versions,
    }


def solved(
    cases: Sequence[Loaded], frames: Tensor, method: str, settings: Mapping[str, Any]
) -> tuple[Tensor, Callable[[], list[Result]]]:
    """Return the images for `frames` (B, T, C, H, W), and what brings their results to the host."""
    if method in METHOD_NAMES and frames.shape[1] == 1:
        whole = deblur(frames[:, 0], method, **with_tags(settings, cases[0].encoded, method))
        return whole.image, lambda: list(map(whole.to("cpu").__getitem__, range(len(cases))))
    if method in METHOD_NAMES:
        options = with_tags(settings, cases[0].encoded, method)
        each = [deblur_frames(burst, method, **options) for burst in frames]
    else:
        each = own_methods.results(cases, frames, settings)
    return torch.stack([result.image for result in each]), lambda: [r.to("cpu") for r in each]


def _finished(
    case: Loaded, result: Result, panels: pictures.Panels, record: Record, wanted: Wanted
) -> Outcome:
    """Complete one case on the host."""
    given, image = case.frames.numpy(), result.image.float().numpy()  # numpy tests them faster
    if lost := np.count_nonzero(np.isfinite(given).all(0) & ~np.isfinite(image)):
        raise ValueError(
            f"{lost} of the result's {result.image.numel()} values are NaN or infinite"
        )
    kernel: Tensor | None = result.kernel
    if kernel is not None and not kernel.isfinite().all():
        raise ValueError("the result's kernel holds NaN or infinite values")
    record = record | scoring.of_kernel(case, result) | {"status": str(result.status)}
    record |= pictures.of_case(panels, result, case.kernel)
    # Copies, since a view would take its whole batch along to a cluster's client.
    kept, kernel = (
        x if x is None else x.clone() for x in (result.image if wanted.image else None, kernel)
    )
    return Outcome(record, kernel, result.field or result.mixture, kept)


class _Runner(NamedTuple):
    method: str
    settings: Mapping[str, Any]
    device: torch.device
    wanted: Wanted
    pool: ThreadPoolExecutor

    def capacity(self, case: Loaded) -> int:
        if self.wanted.batch_size or len(case.frames) > 1:
            return self.wanted.batch_size or 1
        most = runtime.capacity(case.frames, self.device)
        return min(most, CPU_BATCH) if self.device.type == "cpu" else most

    def batches(self, samples: Sequence[Sample]) -> Iterator[Batch | tuple[int, Exception]]:
        """Yield cases that are alike, from whichever sets, and those that cannot be read."""
        waiting, rooms = dict[object, Batch](), dict[object, int]()
        loading = ahead(self.pool, load, samples, lambda: min(rooms.values(), default=THREADS))
        for index, future in enumerate(loading):
            try:
                case = future.result()
            except Exception as error:
                yield index, error
                continue
            if case.kind not in rooms:
                rooms[case.kind] = self.capacity(case)
            waiting.setdefault(case.kind, {})[index] = case
            loads = {kind: len(batch) / rooms[kind] for kind, batch in waiting.items()}
            if max(loads.values()) >= 1 or sum(loads.values()) > WAITING:
                yield waiting.pop(max(loads, key=loads.__getitem__))
        yield from waiting.values()

    def attempt(self, batch: Batch) -> dict[int, Future[Outcome]]:
        """Solve a batch. If it fails or memory runs out, its halves are tried, so no other is lost."""
        try:
            return self._run(batch)
        except Exception as error:
            runtime.check_alive(self.device, error)
            if len(batch) == 1:
                return dict.fromkeys(batch, self.pool.submit(failure, error))
        items = list(batch.items())
        halves = items[: len(items) // 2], items[len(items) // 2 :]
        return self.attempt(dict(halves[0])) | self.attempt(dict(halves[1]))

    def _run(self, batch: Batch) -> dict[int, Future[Outcome]]:
        cases, wanted = list(batch.values()), self.wanted
        frames = runtime.moved(torch.stack([case.frames for case in cases]), self.device)
        start = time.perf_counter()
        images, on_host = solved(cases, frames, self.method, self.settings)
        runtime.wait(self.device)
        seconds, results = (time.perf_counter() - start) / len(cases), on_host()
        own = scoring.compared(cases, frames[:, 0], images, wanted.true_kernel)
        blurs = [r.field or scoring.first_kernel(r) for r in results if wanted.error_ratio]
        records = scoring.scores(cases, frames[:, 0], own, blurs, wanted.true_kernel)
        shown = pictures.panels(own)
        for record, restored, sharp in zip(records, own.restored, own.sharp, strict=True):
            record |= scoring.of_user(wanted.metrics, restored, sharp) | {"seconds": seconds}
        finish = partial(self.pool.submit, partial(_finished, wanted=wanted))
        return dict(zip(batch, map(finish, cases, results, shown, records), strict=True))


def run_cases(
    samples: Sequence[Sample], method: str, settings: Mapping[str, Any], device: str, wanted: Wanted
) -> Iterator[tuple[int, Outcome]]:
    """Yield each sample's place and outcome. One that fails gets its cause, and stops no other.

    Raises:
        runtime.DeviceLost: If the device has stopped working, which is no case's fault.
    """
    target = runtime.pick_device(device)

    def ended(futures: dict[int, Future[Outcome]]) -> Iterator[tuple[int, Outcome]]:
        for index, future in futures.items():
            outcome = failure(error) if (error := future.exception()) else future.result()
            yield index, outcome._replace(record=outcome.record | context(target))

    with ThreadPoolExecutor(THREADS, THREAD_NAME) as pool:
        runner, last = _Runner(method, settings, target, wanted, pool), dict[int, Future[Outcome]]()
        for batch in runner.batches(samples):
            if isinstance(batch, tuple):
                yield from ended({batch[0]: pool.submit(failure, batch[1])})
                continue
            futures = runner.attempt(batch)
            # Beside a GPU, one batch's pictures are drawn while the next is solved.
            done, last = (futures, last) if target.type == "cpu" else (last, futures)
            yield from ended(done)
        yield from ended(last)
