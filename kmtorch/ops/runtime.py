"""Devices, memory and autograd modes: the conditions that a solve runs under."""

import ctypes
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from kmtorch.config.settings import check_device
from kmtorch.ops import full_precision, graphs

T = TypeVar("T")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's names for `mallopt`
# cuFFT and cuSOLVER call a workspace that they cannot get an internal error.
NO_MEMORY = (
    *("out of memory", "allocate memory", "not enough memory", "bad allocation", "bad_alloc"),
    *("alloc_failed", "cufft_internal_error", "cusolver_status_internal_error"),
)
# After one of these, every later CUDA call of the process fails too.
STICKY = (
    *("illegal memory access", "illegal instruction", "misaligned address", "device-side assert"),
    *("launch failure", "launch timed out", "ecc error"),
)
# A solve's peak is about 215 bytes for each value of a float32 image, and that of a small image
# is set by its kernels.
PEAK_PER_BYTE, LEAST_VALUES = 64, 128**2
CPU_BATCH_BYTES = 2**29  # larger batches only fall out of the cache
DASK_TRIM = "MALLOC_TRIM_THRESHOLD_", "65536"
KEPT_BYTES, LARGEST_REUSED = 256 * 2**20, 32 * 2**20


class DeviceLost(OSError):
    """The device no longer works in this process, so no failure on it is an image's fault."""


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
    """Wait until the device has done what it was sent, so that a clock can be read."""
    if device.type == "cuda":  # only its own stream, since another may be capturing
        torch.cuda.current_stream(device).synchronize()
    elif device.type == "mps":
        torch.mps.synchronize()


def widened(tensor: Tensor) -> Tensor:
    """Return `tensor` in float32 or more, since half precision has no FFT at most lengths."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor` on `device`, in float32 or more. MPS has no float64, and gets float32."""
    if not tensor.is_floating_point():
        return tensor.to(device)
    return (tensor.float() if device.type == "mps" else widened(tensor)).to(device)


def _is_tuned() -> bool:
    """Tell whether the user has set up the allocator. Dask does so for every worker, unasked."""
    own = {name for name in os.environ if name.startswith(("MALLOC_", "GLIBC_TUNABLES"))}
    if "distributed" in sys.modules and os.environ.get(DASK_TRIM[0]) == DASK_TRIM[1]:
        own.remove(DASK_TRIM[0])
    return bool(own)


@cache
def _reuse_freed_memory() -> None:
    """Stop glibc from mapping fresh pages for large temporaries, which triples an FFT's time."""
    if (
        sys.platform == "linux"
        and not _is_tuned()
        and hasattr(libc := ctypes.CDLL(None), "mallopt")
    ):
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


@contextmanager
def solving(
    device: torch.device, *, record: bool = False, capture: bool | str = False
) -> Iterator[None]:
    """Turn autocast and TF32 off, and allow the inner fit's autograd under `inference_mode`."""
    if device.type == "cpu":
        _reuse_freed_memory()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(record),
        torch.autocast(device.type, enabled=False),
        full_precision(recording=record),
        graphs.capturing(device, capture),
    ):
        yield


def out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(sign in text for sign in NO_MEMORY)
    )


def check_alive(device: torch.device, error: BaseException) -> None:
    """Raise `DeviceLost` if `error` has left the device unusable."""
    lost = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in STICKY)
    try:
        wait(device)
    except RuntimeError:
        lost = True
    if lost:
        cause = str(error).strip().partition("\n")[0]
        raise DeviceLost(
            f"the device {device} has stopped working ({cause}); "
            "what was finished is kept, so run it again in a new process"
        ) from error


def free_memory(device: torch.device) -> int:
    """Return the bytes that one batch may take."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return CPU_BATCH_BYTES


def capacity(image: Tensor, device: torch.device) -> int:
    """Return how many images like this one a batch can hold in the free memory."""
    each = PEAK_PER_BYTE * max(image.numel(), LEAST_VALUES) * max(image.element_size(), 4)
    return max(1, free_memory(device) // each)


def in_chunks(work: Callable[[slice], T], images: Tensor, device: torch.device) -> list[T]:
    """Run `work` on even runs of the rows of `images`, each of which fits the free memory."""
    count = math.ceil(len(images) / capacity(images[0], device))
    bounds = (len(images) * number // count for number in range(count + 1))
    return [part for span in itertools.pairwise(bounds) for part in _halving(work, *span)]


def _halving(work: Callable[[slice], T], start: int, stop: int) -> list[T]:
    """Run `work` on the rows from `start` to `stop`, in halves for as long as memory runs out."""
    try:
        return [work(slice(start, stop))]
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error) or not (graphs.release() or stop - start > 1):
            raise
    # Past the handler, the traceback no longer holds the failed attempt's tensors.
    torch.cuda.empty_cache()
    if stop - start == 1:  # the graphs' memory may be all that it lacked
        return [work(slice(start, stop))]
    middle = (start + stop) // 2
    return _halving(work, start, middle) + _halving(work, middle, stop)
