"""The package's own nested values, taken apart into their tensors and a hashable form."""

from collections.abc import Hashable, Iterable
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

from torch import Tensor

CONSTANTS = bool, int, float, str, type(None), frozenset, Enum


class Foreign(TypeError):
    """A value is neither a constant nor made of the package's own parts."""


def taken_apart(value: Any) -> tuple[Hashable, list[Tensor]]:
    """Return the form of `value`, which holds all but its tensors, and those in their order."""
    tensors: list[Tensor] = []

    def form(part: Any) -> Hashable:
        kind: Any = type(part)
        if isinstance(part, Tensor):
            tensors.append(part)
            return Tensor, None
        if isinstance(part, CONSTANTS):
            return None, part
        if kind is dict:
            return kind, tuple((key, form(item)) for key, item in part.items())
        own = kind.__module__.startswith("kmtorch.")
        if kind in (tuple, list) or (own and isinstance(part, tuple)):
            return kind, tuple(map(form, part))
        if own and is_dataclass(part):
            return kind, tuple((f.name, form(getattr(part, f.name))) for f in fields(part))
        raise Foreign(kind.__name__)

    return form(value), tensors


def built(form: Hashable, tensors: Iterable[Tensor]) -> Any:
    """Return the value of this `form` that holds these `tensors`."""
    given = iter(tensors)

    def value(part: Any) -> Any:
        kind, content = part
        if kind in (None, Tensor):
            return next(given) if kind else content
        if issubclass(kind, tuple | list):
            return getattr(kind, "_make", kind)(map(value, content))
        named = {name: value(item) for name, item in content}
        if kind is dict:
            return named
        made = object.__new__(kind)  # its checks have been passed, and might wait for the host
        vars(made).update(named)
        return made

    return value(form)
