"""The package's own nested values, taken apart into their tensors and a hashable form.

No function here is a closure that calls itself: that cycle would keep a device's memory until
Python's collector runs.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

from torch import Tensor

CONSTANTS = bool, int, float, str, type(None), frozenset, Enum


class Foreign(TypeError):
    """A value is neither a constant nor made of the package's own parts."""


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Return nested tuples, named or not, with `change` applied to all else that they hold."""
    if not isinstance(value, tuple):
        return change(value)
    return getattr(value, "_make", tuple)(mapped(change, part) for part in value)


def taken_apart(value: Any) -> tuple[Hashable, list[Tensor]]:
    """Return the form of `value`, which holds all but its tensors, and those in their order."""
    tensors: list[Tensor] = []
    return _form(value, tensors), tensors


def _form(part: Any, tensors: list[Tensor]) -> Hashable:
    kind: Any = type(part)
    if isinstance(part, Tensor):
        tensors.append(part)
        return Tensor, None
    if isinstance(part, CONSTANTS):
        return None, part
    if kind is dict:
        return kind, tuple((key, _form(item, tensors)) for key, item in part.items())
    own = kind.__module__.startswith("kmtorch.")
    if kind in (tuple, list) or (own and isinstance(part, tuple)):
        return kind, tuple(_form(item, tensors) for item in part)
    if own and is_dataclass(part):
        return kind, tuple((f.name, _form(getattr(part, f.name), tensors)) for f in fields(part))
    raise Foreign(kind.__name__)


def built(form: Any, tensors: Iterable[Tensor]) -> Any:
    """Return the value of this `form` that holds these `tensors`."""
    (kind, content), given = form, iter(tensors)
    if kind in (None, Tensor):
        return next(given) if kind else content
    if issubclass(kind, tuple | list):
        return getattr(kind, "_make", kind)(built(item, given) for item in content)
    named = {name: built(item, given) for name, item in content}
    if kind is dict:
        return named
    made = object.__new__(kind)  # its checks have been passed, and might wait for the host
    vars(made).update(named)
    return made
