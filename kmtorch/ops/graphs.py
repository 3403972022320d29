"""Stages can be replayed as CUDA graphs, which spares the launches of their small operations.

A stage runs plain when it first meets some shapes and settings, is captured the second time, and is
replayed from then on. A replay runs the same kernels, so it gives the same result.
"""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from kmtorch.config.settings import IgnoredSettingWarning
from kmtorch.ops import compiling, trees
from kmtorch.ops.modes import Mode

Stage = TypeVar("Stage", bound=Callable[..., Any])
DEVICE = "cuda"
PROVEN = torch.__version__ >= "2.11" and not torch.version.hip  # elsewhere it must be asked for
# Graphs keep the memory of their largest solve, which is over 50 times its input.
INPUT_SHARE, POOL_SHARE = 1 / 440, 1 / 4  # of the device's memory
MOST_OPERATIONS = 400_000  # in all graphs; each takes about 8 kB on the host and 3 on the device
MOST_SEEN = 1024
FREE_VALUES = 2**21  # an H100 solves so many in less time than a replay's fixed cost
THREAD_NAME = "kmtorch"  # of the threads that only read, draw and write
# The background threads of these libraries send no work to a GPU.
HARMLESS = "IPython", "ipykernel", "multiprocessing", "rich", "torch", "tqdm"
PLAN_LENGTH = 7 * 11 * 13  # of a transform that little else asks for
_wanted, _asked, _recording = Mode(), Mode(), Mode()


def _ignored(why: str) -> None:
    if _asked.on:
        warnings.warn(f"capture is ignored{why}", IgnoredSettingWarning, stacklevel=1)


@contextmanager
def capturing(device: torch.device, capture: bool | str) -> Iterator[None]:
    """Let the main thread replay the stages, if `capture` is True or "auto"."""
    possible = device.type == DEVICE and threading.current_thread() is threading.main_thread()
    asked = capture is True
    with _asked.set(asked), _wanted.set(possible and (asked or bool(capture) and PROVEN)):
        if not possible:
            _ignored(": it needs CUDA, and the main thread")
        yield


def evened(rows: list[int], batch: Tensor) -> list[int]:
    """Return these `rows` of a batch, with the last repeated up to a count that will come again.

    How many images need a stage differs from batch to batch, and each count has its own graph.
    """
    step = max(1, FREE_VALUES // max(batch[0].numel(), 128**2)) if _wanted.on else 1
    return rows + rows[-1:] * min(-len(rows) % step, len(batch) - len(rows))


class _Graph(NamedTuple):
    name: str
    replay: Callable[[], None]
    operations: int
    inputs: list[Tensor]
    outputs: list[Tensor]
    form: Hashable  # of the result


class _Recorder:
    """What CUDA does for the graphs of one device. They take turns, and so share their memory."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.stream = device, torch.cuda.Stream(device)
        self.pool, self.idle = torch.cuda.graph_pool_handle(), torch.cuda.Event()
        self.plans = torch.backends.cuda.cufft_plan_cache[device]
        self.marker = torch.zeros(PLAN_LENGTH, device=device, dtype=torch.float32)
        self.graph: torch.cuda.CUDAGraph | None = None  # a pool lives only as long as its graphs
        self.memory, self.kept = torch.cuda.get_device_properties(device).total_memory, 0
        torch.fft.rfft(self.marker)

    def intact(self) -> bool:
        """Return whether torch still has every FFT plan, whose memory a graph reads unasked."""
        count = self.plans.size
        torch.fft.rfft(self.marker)  # adds a plan if the cache was cleared
        return bool(count == self.plans.size < self.plans.max_size)

    def _counts(self) -> tuple[int, int]:
        stats = torch.cuda.memory_stats(self.device)
        return stats["allocation.all.allocated"], stats["reserved_bytes.all.allocated"]

    def capture(self, work: Callable[[], None]) -> tuple[Callable[[], None], int]:
        """Return what replays the `work`, and how many tensors that makes."""
        graph, mode = torch.cuda.CUDAGraph(), torch.cuda.get_sync_debug_mode()
        tensors, reserved = self._counts()
        with (
            warnings.catch_warnings(action="ignore"),
            torch.cuda.stream(self.stream),
            torch.autograd.set_multithreading_enabled(False),  # a capture belongs to one thread
        ):
            graph.capture_begin(self.pool, capture_error_mode="thread_local")
            try:
                # So a wait for the host raises before it can spoil the capture.
                torch.cuda.set_sync_debug_mode("error")
                work()
            finally:
                torch.cuda.set_sync_debug_mode(mode)
                graph.capture_end()
                self.graph, self.kept = graph, self.kept + self._counts()[1] - reserved
        return graph.replay, self._counts()[0] - tensors

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait on the device for the last replay, which may have been on another stream."""
        with torch.cuda.device(self.device):
            self.idle.wait()
            yield
            self.idle.record()


class _Stages:
    """The graphs of one device, of which the least used go."""

    def __init__(self, device: torch.device) -> None:
        self.recorder = _Recorder(device)
        self.graphs: OrderedDict[Hashable, _Graph] = OrderedDict()
        self.seen: OrderedDict[Hashable, bool] = OrderedDict()  # and whether a capture may be tried

    def usable(self) -> bool:
        """Return whether the graphs are still valid, and their pool has not outgrown its share."""
        return self.recorder.intact() and self.recorder.kept <= POOL_SHARE * self.recorder.memory

    def run(self, stage: Callable[..., Any], form: Hashable, tensors: list[Tensor]) -> Any:
        key = stage, form, _conditions(), *((t.shape, t.dtype) for t in tensors)
        if max(tensor.nbytes for tensor in tensors) > INPUT_SHARE * self.recorder.memory:
            return _called(stage, form, tensors)  # it keeps the device busy anyway
        if key not in self.graphs and self.seen.get(key) and _alone():
            self.seen[key] = False
            self._capture(key, stage, form, tensors)
        if key not in self.graphs:
            # This run makes the tables and the FFT plans, which a capture cannot.
            result = _called(stage, form, [tensor.contiguous() for tensor in tensors])
            self.seen.setdefault(key, True)
            if len(self.seen) > MOST_SEEN:
                self.seen.popitem(last=False)
            return result
        self.graphs.move_to_end(key)
        graph = self.graphs[key]
        with self.recorder.turn():
            for own, given in zip(graph.inputs, tensors, strict=True):
                own.copy_(given)
            graph.replay()
            return trees.built(graph.form, [output.clone() for output in graph.outputs])

    def _capture(
        self, key: Hashable, stage: Callable[..., Any], form: Hashable, tensors: list[Tensor]
    ) -> None:
        inputs = [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]
        results: list[Any] = []
        try:
            with _recording.set(True):
                replay, operations = self.recorder.capture(
                    lambda: results.append(_called(stage, form, inputs))
                )
        except RuntimeError as error:  # it waits for the host, or memory ran out
            _ignored(f" in {stage.__qualname__}: {str(error):.200}")
            return
        if operations > MOST_OPERATIONS:
            _ignored(f" in {stage.__qualname__}: it has too many operations")
            return
        result, outputs = trees.taken_apart(results[0])
        self.graphs[key] = _Graph(stage.__name__, replay, operations, inputs, outputs, result)
        del self.seen[key]
        while sum(graph.operations for graph in self.graphs.values()) > MOST_OPERATIONS:
            self.graphs.popitem(last=False)


def _called(stage: Callable[..., Any], form: Hashable, tensors: list[Tensor]) -> Any:
    arguments, options = trees.built(form, tensors)
    return stage(*arguments, **options)


def _conditions() -> Hashable:
    """Return what decides a stage's operations, beside its arguments."""
    strict = torch.are_deterministic_algorithms_enabled()
    return compiling.is_wanted(), strict, torch.get_default_dtype()


def _alone() -> bool:
    """Return whether no other thread can be at work on a GPU, where a capture would make it fail.

    Whoever asks for a capture answers for the background threads.
    """

    def harmless(thread: threading.Thread) -> bool:
        code = getattr(thread, "_target", None) or type(thread)
        known = str(getattr(code, "__module__", "")).partition(".")[0] in HARMLESS
        return known or thread.name.startswith(THREAD_NAME) or (thread.daemon and _asked.on)

    return all(harmless(t) for t in threading.enumerate() if t is not threading.main_thread())


_stages = cache(_Stages)


def release() -> bool:
    """Let go of all graphs, and so of their memory. Return whether there may have been any."""
    used = _stages.cache_info().currsize > 0
    _stages.cache_clear()
    return used


def held(device: torch.device) -> list[str]:
    """Return the name of the stage behind each graph of a tensor's `device`."""
    return [graph.name for graph in _stages(device).graphs.values()]


def refuse() -> None:
    """Make the stage that is being captured, if any, run plain."""
    if _recording.on:
        raise RuntimeError("this step cannot be captured")


def _suits(tensors: list[Tensor]) -> bool:
    device = tensors[0].device
    alike = all(type(t) is Tensor and t.device == device for t in tensors)
    watched = torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack()
    return alike and device.type == DEVICE and not watched


def replayable(stage: Stage) -> Stage:
    """Make a stage replay within `capturing`. It must change no argument, and nothing else.

    It runs plain if it is given a callback or a user's part, since those may have a state.
    """

    @wraps(stage)
    def call(*arguments: Any, **options: Any) -> Any:
        form, tensors = None, list[Tensor]()
        if _wanted.on and not torch.is_grad_enabled():
            try:
                form, tensors = trees.taken_apart((arguments, options))
            except trees.Foreign:
                _ignored(" where a callback or a part of your own runs")
        if not (tensors and _suits(tensors)):
            return stage(*arguments, **options)
        if not _stages(device := tensors[0].device).usable():
            release()
        with _wanted.set(False):  # for the stages within this one
            return _stages(device).run(stage, form, tensors)

    return cast(Stage, call)
