"""Matrix products in full float32, whatever `torch.set_float32_matmul_precision` allows.

Training scripts let a GPU round products to 10 bits. A Gaussian's exponent is a difference of large
terms, so that would cost a restoration several dB.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from kmtorch.ops.modes import Mode


class _Shared:
    """The setting belongs to the process, so the first thread in changes it and the last restores it."""

    lock, users = threading.Lock(), 0
    restore: Callable[[], None] | None = None


_recording = Mode()


def _switch_off() -> Callable[[], None] | None:
    """Turn TF32 off, in both of torch's ways, and return what puts the user's setting back."""
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    new: dict[Any, str] = {b: b.fp32_precision for b in backends if _has_precision(b)}  # type: ignore[union-attr]
    try:
        old = torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses once the newer way has been used
        old = "high" if _allows_tf32() else "highest"
    if old == "highest" and set(new.values()) <= {"none", "ieee"}:
        return None
    if old != "highest":
        torch.set_float32_matmul_precision("highest")
    for backend in new:
        backend.fp32_precision = "ieee"

    def restore() -> None:
        if old != "highest":
            torch.set_float32_matmul_precision(old)
        for backend, value in new.items():
            backend.fp32_precision = "none"  # if it was inherited, it is so again
            if backend.fp32_precision != value:
                backend.fp32_precision = value

    return restore


def _allows_tf32() -> bool:
    """Tell whether TF32 is allowed in the older way. torch raises if only the newer one allows it."""
    try:
        return bool(torch.backends.cuda.matmul.allow_tf32)
    except RuntimeError:
        return False


def _has_precision(backend: object) -> bool:
    try:
        return hasattr(backend, "fp32_precision")
    except AssertionError:  # how older versions refuse an unknown name
        return False


@contextmanager
def full_precision(*, recording: bool = False) -> Iterator[None]:
    """Turn TF32 off. Under `recording`, the backward pass of each `matmul` made here does so too."""
    with _Shared.lock:
        _Shared.restore = _Shared.restore if _Shared.users else _switch_off()
        _Shared.users += 1
    try:
        with _recording.set(recording):
            yield
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if not _Shared.users and _Shared.restore:
                _Shared.restore()


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        with full_precision(), torch.autocast(a.device.type, enabled=False):
            return a @ b

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        (a, b), (for_a, for_b) = inputs, ctx.needs_input_grad
        ctx.save_for_backward(a if for_b else None, b if for_a else None)
        ctx.shapes = a.shape, b.shape

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, Tensor | None]:  # type: ignore[override]
        (a, b), (shape_a, shape_b) = ctx.saved_tensors, ctx.shapes
        for_a = None if b is None else _Product.apply(slope, b.mT).sum_to_size(shape_a)
        return for_a, None if a is None else _Product.apply(a.mT, slope).sum_to_size(shape_b)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Multiply matrices or batches, as precisely in the backward pass as in the forward one."""
    if (a.requires_grad or b.requires_grad) and not torch.compiler.is_compiling() and _recording.on:
        return _Product.apply(a, b)
    return a @ b
