"""Devices, memory and autograd modes: the conditions that a solve runs under."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from kmtorch.ops import full_precision
from kmtorch.settings import check_device

T = TypeVar("T")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's names for `mallopt`
# cuFFT and cuSOLVER call a workspace that they cannot get an internal error.
NO_MEMORY = (
    *("out of memory", "allocate memory", "not enough memory", "bad allocation", "bad_alloc"),
    *("alloc_failed", "cufft_internal_error", "cusolver_status_internal_error"),
)
DASK_TRIM = "MALLOC_TRIM_THRESHOLD_", "65536"
KEPT_BYTES, LARGEST_REUSED = 256 * 2**20, 32 * 2**20


def pick_device(device: str | torch.device) -> torch.device:
    """Resolve "auto", and refuse a device that this machine lacks."""
    name = check_device("device", device)
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    chosen = torch.device(name)
    present = {
        "cpu": 1,
        "cuda": torch.cuda.device_count(),
        "mps": int(torch.backends.mps.is_available()),
    }[chosen.type]
    if (chosen.index or 0) >= present:
        raise ValueError(
            f"device {name!r} is not available: torch sees {present} {chosen.type} devices here; "
            "use 'cpu' or 'auto'"
        )
    return chosen


def wait(device: torch.device) -> None:
    """Until the device has done what it was sent, so that a clock can be read."""
    if device.type != "cpu":
        getattr(torch, device.type).synchronize(*[device] * (device.type == "cuda"))


def widened(tensor: Tensor) -> Tensor:
    """At least float32: half precision has no FFT at most lengths, nor the range."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On `device`. Floats get at least float32, and on MPS at most, since it has no float64."""
    if not tensor.is_floating_point():
        return tensor.to(device)
    return (tensor.float() if device.type == "mps" else widened(tensor)).to(device)


def _is_tuned() -> bool:
    """Whether the user has set up the allocator. Dask does so for every worker, unasked."""
    own = {name for name in os.environ if name.startswith(("MALLOC_", "GLIBC_TUNABLES"))}
    if "distributed" in sys.modules and os.environ.get(DASK_TRIM[0]) == DASK_TRIM[1]:
        own.remove(DASK_TRIM[0])
    return bool(own)


@cache
def _reuse_freed_memory() -> None:
    """By default glibc maps fresh pages for batch-sized temporaries, which triples an FFT's time."""
    if (
        sys.platform == "linux"
        and not _is_tuned()
        and hasattr(libc := ctypes.CDLL(None), "mallopt")
    ):
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


@contextmanager
def solving(device: torch.device, *, record: bool = False) -> Iterator[None]:
    """No autocast or TF32, and autograd at hand for the inner fit even under `inference_mode`."""
    if device.type == "cpu":
        _reuse_freed_memory()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(record),
        torch.autocast(device.type, enabled=False),
        full_precision(recording=record),
    ):
        yield


def out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(sign in text for sign in NO_MEMORY)
    )


def halving(work: Callable[[slice], T], start: int, stop: int) -> list[T]:
    """`work` on rows start..stop, in halves for as long as memory runs out."""
    try:
        return [work(slice(start, stop))]
    except (MemoryError, RuntimeError) as error:
        if stop - start == 1 or not out_of_memory(error):
            raise
    # Past the handler, the traceback no longer holds the failed attempt's tensors.
    torch.cuda.empty_cache()
    middle = (start + stop) // 2
    return halving(work, start, middle) + halving(work, middle, stop)
