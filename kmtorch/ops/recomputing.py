"""Checkpoints: a step's inner tensors are not kept, but computed again in the backward pass."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from kmtorch.ops.precision import full_precision

T = TypeVar("T")


class _Own(threading.local):
    wanted = False


_own = _Own()


@contextmanager
def recomputing(wanted: bool) -> Iterator[None]:
    before, _own.wanted = _own.wanted, wanted
    try:
        yield
    finally:
        _own.wanted = before


def recomputed(step: Callable[..., T], *arguments: Any) -> T:
    """Run a step that draws no random numbers, as a checkpoint within `recomputing`."""
    if not (_own.wanted and torch.is_grad_enabled()):
        return step(*arguments)
    again = full_precision(recording=True)(step)
    return checkpoint(again, *arguments, use_reentrant=False, preserve_rng_state=False)
