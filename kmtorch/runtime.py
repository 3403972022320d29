"""Devices, memory and autograd modes: the conditions that a solve runs under."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from kmtorch.settings import check_device

T = TypeVar("T")
REUSED_BYTES = 32 * 2**20 - 2**16  # just under the largest block that glibc will keep for reuse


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


@contextmanager
def solving(device: torch.device, *, record: bool = False) -> Iterator[None]:
    """No autocast, and autograd at hand for the inner fit even under `inference_mode`."""
    # Freeing one large block teaches glibc to reuse such blocks. Otherwise it maps fresh pages
    # for every batch-sized temporary, and an FFT takes three times as long.
    torch.empty(REUSED_BYTES, dtype=torch.uint8, device="cpu")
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
