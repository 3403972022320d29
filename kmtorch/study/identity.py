"""Names and fingerprints for what a sweep is given from Python: parts, modules and functions."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import torch

_PLAIN = bool | int | float | str | None
DEPTH = 8  # of objects within objects, which may refer to each other


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def is_plain(value: Any) -> bool:
    return isinstance(value, _PLAIN) or (
        isinstance(value, list | tuple) and all(map(is_plain, value))
    )


def name_of(value: Any) -> str:
    return (
        name_of(value.func)
        if isinstance(value, partial)
        else getattr(value, "__name__", type(value).__name__)
    )


def _described(value: Any, depth: int) -> Any:
    inner = partial(_described, depth=depth - 1)
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
    if isinstance(value, np.ndarray | np.generic | bytes):
        return hashlib.sha256(value if isinstance(value, bytes) else value.tobytes()).hexdigest()
    if depth == 0 or inspect.ismodule(value):
        return name_of(value)
    if isinstance(value, list | tuple):
        return [_described(item, depth) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, map(inner, value)))
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, CodeType):
        return inner([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if inspect.isfunction(value):
        seen = inspect.getclosurevars(value)
        numbers = {name: item for name, item in seen.globals.items() if is_plain(item)}
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, seen.nonlocals, numbers
        return inner(parts)
    if isinstance(value, type):
        own = [c for c in value.__mro__ if c.__module__.split(".")[0] not in _LIBRARIES]
        members = {
            n: m
            for c in own[::-1]
            for n, m in vars(c).items()
            if is_plain(m) or inspect.isfunction(m)
        }
        return [value.__qualname__, inner({n: m for n, m in members.items() if n not in _PLACES})]
    if isinstance(value, torch.nn.Module):
        layers = [
            [type(m), {n: v for n, v in vars(m).items() if not n.startswith("_")}]
            for m in value.modules()
        ]
        return inner([layers, value.state_dict()])
    return [name_of(value), inner(type(value)), inner(getattr(value, "__dict__", {}))]


_LIBRARIES = ("builtins", "abc", "torch", "kmtorch")
_PLACES = ("__module__", "__firstlineno__", "__doc__", "__repr__")


def fingerprint(value: Any) -> Any:
    """A plain value as it is; anything else by name, with a hash of its code, numbers and weights."""
    return value if is_plain(value) else f"{name_of(value)}:{digest(_described(value, DEPTH))[:12]}"
