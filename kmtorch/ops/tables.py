"""Tensors that depend only on sizes, kept between calls. On a GPU each would cost several launches."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Table = TypeVar("Table", bound=Callable[..., Tensor])


def _is_fake() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def table(make: Table) -> Table:
    """Cache `make(*sizes, like)`, which takes only the device and dtype of `like`.

    Never write to a table, and keep it far smaller than an image. None is ever freed, because a
    CUDA graph keeps its address and no reference to it.
    """
    kept: dict[tuple[Any, ...], Tensor] = {}

    @wraps(make)
    def lookup(*arguments: Any) -> Tensor:
        *sizes, like = arguments
        if torch.compiler.is_compiling() or type(like) not in (Tensor, torch.nn.Parameter):
            return make(*arguments)
        if _is_fake():
            return make(*arguments)
        if (key := (*sizes, like.device, like.dtype)) not in kept:
            if like.is_cuda and torch.cuda.is_current_stream_capturing():
                return make(*arguments)  # it has no values until the graph is replayed
            with torch.inference_mode(False), torch.no_grad():
                made = make(*sizes, torch.zeros((), device=like.device, dtype=like.dtype))
            kept.setdefault(key, made)
        return kept[key]

    return cast(Table, lookup)
