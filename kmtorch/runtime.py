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

from kmtorch.settings import check_device

T = TypeVar("T")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's names for `mallopt`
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


def widened(tensor: Tensor) -> Tensor:
    """At least float32: half precision has no FFT at most lengths, nor the range."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


@cache
def _reuse_freed_memory() -> None:
    """By default glibc maps fresh pages for batch-sized temporaries, which triples an FFT's time."""
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if sys.platform == "linux" and not tuned and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


@contextmanager
def solving(device: torch.device, *, record: bool = False) -> Iterator[None]:
    """No autocast, and autograd at hand for the inner fit even under `inference_mode`."""
    if device.type == "cpu":
        _reuse_freed_memory()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(record),
        torch.autocast(device.type, enabled=False),
    ):
        yield


def out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError)
        and any(sign in text for sign in ("out of memory", "allocate memory", "alloc_failed"))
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
