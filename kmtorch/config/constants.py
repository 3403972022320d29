"""A part's constants: their types, and how they are found and replaced by dotted names.

A part is any object whose annotated attributes are its constants and its own parts, mostly a
frozen dataclass. A dict of parts is addressed by its keys. Free of torch.
"""

import copy
import inspect
import math
from collections.abc import Iterator
from functools import cache, partial
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Union, get_args, get_origin, get_type_hints

from kmtorch.config import checks, limits

Count = Annotated[int, partial(checks.whole, least=1, most=limits.COUNT)]
Steps = Annotated[int, partial(checks.whole, least=1, most=limits.STEPS)]
Whole = Annotated[int, partial(checks.whole, least=0)]
Odd = Annotated[int, checks.odd]
Positive = Annotated[float, partial(checks.number, least=0, strict=True)]
Weight = Annotated[float, partial(checks.number, least=0)]
Real = Annotated[float, partial(checks.number, least=-math.inf)]
Ratio = Annotated[float, partial(checks.number, least=1.05)]  # nearer 1, the levels never end
Share = Annotated[float, checks.share]

OFF = "off"  # spells None in a TOML file and on the command line
_PLAIN = bool, int, float, str, tuple, NoneType


@cache
def _annotations(kind: type) -> dict[str, Any]:
    try:
        hints = get_type_hints(kind, include_extras=True)
    except NameError:  # a user's class may name types that were local to its function
        hints = {}
    return {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}


def _members(part: Any) -> dict[str, Any]:
    if isinstance(part, dict):
        return part
    if isinstance(part, _PLAIN) or inspect.isroutine(part):
        return {}
    # A user's class need not annotate its numbers.
    others = () if hasattr(part, "__dataclass_fields__") else dir(part)
    numbers = (n for n in others if isinstance(inspect.getattr_static(part, n, None), int | float))
    names = [*_annotations(type(part)), *numbers]  # type: ignore[arg-type]
    return {n: getattr(part, n) for n in names if not n.startswith("_") and hasattr(part, n)}


def listed(part: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every constant and inner part, by its dotted name."""
    for name, value in _members(part).items():
        yield prefix + name, value
        if isinstance(value, dict) or hasattr(value, "__dataclass_fields__") or not prefix:
            yield from listed(value, f"{prefix}{name}.")
        elif not isinstance(value, _PLAIN):
            inner = _members(value).items()
            yield from ((f"{prefix}{name}.{n}", v) for n, v in inner if isinstance(v, _PLAIN))


def is_constant(value: Any) -> bool:
    return isinstance(value, _PLAIN)


def lookup(part: Any, path: str) -> Any:
    """Return the constant at `path`, or raise a `KeyError`."""
    for name in path.split("."):
        part = _members(part)[name]
    return part


def has(part: Any, path: str) -> bool:
    try:
        lookup(part, path)
    except KeyError:
        return False
    return True


def replaced(part: Any, path: str, value: Any) -> Any:
    """Return a copy of `part` with `value` at `path`, unchecked. In a dict, None removes the entry."""
    name, _, rest = path.partition(".")
    value = replaced(_members(part)[name], rest, value) if rest else value
    if isinstance(part, dict):
        return {key: item for key, item in (part | {name: value}).items() if item is not None}
    twin = copy.copy(part)
    object.__setattr__(twin, name, value)
    return twin


def _conform(name: str, value: Any, hint: Any) -> Any:
    origin, inner = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return inner[1](name, value)
    if origin in (Union, UnionType):
        if NoneType in inner and (value is None or value is False or value == OFF):
            return None
        return _conform(name, value, inner[0])
    if origin is tuple:
        if not isinstance(value, list | tuple) or not value:
            raise TypeError(f"{name} must be a list of numbers, got {value!r}")
        return tuple(_conform(name, item, inner[0]) for item in value)
    if hint is bool:
        return checks.flag(name, value)
    if hint in (int, float):
        checks.number(name, value, -float("inf"))
        return value
    if not isinstance(value, origin or hint):
        raise TypeError(f"{name} must be a {hint.__name__} object, got {value!r}")
    return value


def checked(part: Any, path: str, value: Any) -> Any:
    """Return `value` as the constant at `path` takes it, or raise an error that names the path."""
    parent, _, name = path.rpartition(".")
    owner = lookup(part, parent) if parent else part
    hint = _annotations(type(owner)).get(name, type(_members(owner)[name]))  # type: ignore[arg-type]
    current = _members(owner)[name]
    # So that a sweep can take a part on and off by [true, false].
    if value is True and not is_constant(current):
        return current
    # Any entry of a dict of parts is optional.
    return _conform(path, value, hint | None if isinstance(owner, dict) else hint)
