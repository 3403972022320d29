"""Speed and memory on one device. Each piece of work is timed when it is new, and once it is routine."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import nn, simulate
from kmtorch.api import blur, deblur
from kmtorch.ops import graphs, runtime
from kmtorch.study.spec import parse
from kmtorch.study.sweep import Sweep

SIDE, SCENES = 256, 16
BATCHES = {"cpu": (1, 4, 16), "gpu": (1, 32, 512)}
TRAINING_BATCH, TRAINING_KERNEL = 8, 15
SWEEP_CASES = {"cpu": 20, "gpu": 512}


class Timing(NamedTuple):
    first: float  # seconds, with the making of FFT plans
    seconds: float
    peak: int | None  # bytes: the work's own on CUDA, and the process's so far on a CPU


class Measurement(NamedTuple):
    name: str
    images: int
    run: Callable[[], Timing]


@cache
def _pairs(side: int) -> tuple[Tensor, Tensor]:
    sharp = torch.stack([simulate.dead_leaves(side, seed).mean(0, True) for seed in range(SCENES)])
    return simulate.add_noise(blur(sharp, simulate.shake_kernels(SCENES, 9, size=15))), sharp


def _batch(count: int, device: torch.device) -> list[Tensor]:
    return [images[torch.arange(count) % SCENES].to(device) for images in _pairs(SIDE)]


def _peak(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if device.type != "cpu" or sys.platform == "win32":
        return None
    import resource  # Windows lacks it

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _timed(work: Callable[[], object], device: torch.device) -> Timing:
    if on_cuda := device.type == "cuda":
        graphs.release()
        torch.cuda.reset_peak_memory_stats(device)
    times = []
    for _ in range(2 + on_cuda):  # there, the second run records graphs
        start = time.perf_counter()
        work()
        runtime.wait(device)
        times.append(time.perf_counter() - start)
    return Timing(times[0], times[-1], _peak(device))


def _deblurring(method: str, count: int, device: torch.device) -> Timing:
    return _timed(partial(deblur, _batch(count, device)[0], method), device)


def _training(method: str, count: int, device: torch.device, graphed: bool = False) -> Timing:
    blurred, sharp = _batch(count, device)
    layer: Any = nn.BlindDeblur(TRAINING_KERNEL, method=method, learnable=True, keep_sharp=False)
    optimizer = torch.optim.Adam(layer.to(device).parameters())
    if graphed:
        with torch.cuda.device(device):
            layer = torch.cuda.make_graphed_callables(layer, (blurred,))

    def step() -> None:
        optimizer.zero_grad()
        (layer(blurred) - sharp).square().mean().backward()
        optimizer.step()

    return _timed(step, device)


def graphed_training(device: torch.device) -> Measurement:
    run = partial(_training, "fast", TRAINING_BATCH, device, graphed=True)
    return Measurement("a training step of BlindDeblur, fast", TRAINING_BATCH, run)


def _sweeping(count: int, device: torch.device) -> Timing:
    """Time reading, solving, scoring and storing, but neither the simulation nor the report."""
    with tempfile.TemporaryDirectory() as name:
        drawn: dict[str, Any] = {"kind": "shake", "strengths": [9], "size": SIDE, "grey": True}
        images = simulate.write_set(Path(name, "set"), frames=count, **drawn)
        spec = parse({"methods": ["mixture"], "sets": [images]}, "Speed", Path(name))

        def run() -> None:
            rows = Sweep(spec, Path(tempfile.mkdtemp(dir=name)), device, None).run()
            if errors := [row["error"] for row in rows if "error" in row]:
                raise RuntimeError(errors[0])

        return _timed(run, device)


def measurements(device: torch.device) -> Iterator[Measurement]:
    kind = "cpu" if device.type == "cpu" else "gpu"
    for method in ("fast", "mixture"):
        for count in BATCHES[kind]:
            yield Measurement(
                f"deblur, {method}", count, partial(_deblurring, method, count, device)
            )
    for method, count in (("fast", TRAINING_BATCH), ("mixture", 1)):
        name = f"a training step of BlindDeblur, {method}"
        yield Measurement(name, count, partial(_training, method, count, device))
    cases = SWEEP_CASES[kind]
    yield Measurement("a sweep, mixture", cases, partial(_sweeping, cases, device))
