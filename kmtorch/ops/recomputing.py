"""Checkpoints: a step's inner tensors are not kept, but computed again in the backward pass."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from kmtorch.ops.modes import Mode
from kmtorch.ops.precision import full_precision

T = TypeVar("T")
recomputing = Mode()


def recomputed(step: Callable[..., T], *arguments: Any) -> T:
    """Run a step that draws no random numbers, as a checkpoint within `recomputing`."""
    if not (recomputing.on and torch.is_grad_enabled()):
        return step(*arguments)
    again = full_precision(recording=True)(step)
    return checkpoint(again, *arguments, use_reentrant=False, preserve_rng_state=False)
