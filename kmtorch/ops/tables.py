"""Tensors that depend only on sizes, kept between calls. On a GPU each would cost several launches."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Table = TypeVar("Table", bound=Callable[..., Tensor])


def _is_fake() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def table(make: Table) -> Table:
    """For `make(*sizes, like)`, which takes only the device and dtype of `like`. Never write to one."""

    @lru_cache(128)
    def kept(sizes: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return make(*sizes, torch.zeros((), device=device, dtype=dtype))

    @wraps(make)
    def lookup(*arguments: Any) -> Tensor:
        *sizes, like = arguments
        if torch.compiler.is_compiling() or type(like) not in (Tensor, torch.nn.Parameter):
            return make(*arguments)
        if _is_fake():
            return make(*arguments)
        return kept(tuple(sizes), like.device, like.dtype)

    return cast(Table, lookup)
