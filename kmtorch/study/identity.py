"""Names and fingerprints for what a sweep is given from Python: parts, modules and functions."""

import copyreg
import dis
import hashlib
import inspect
import itertools
import json
import re
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from types import CodeType, FunctionType, MappingProxyType
from typing import Any

import numpy as np
import torch

_PLAIN = bool | int | float | str | None
_UNCERTAIN = " (may have changed)"
# These hold no state of a user's, so their code is known by its name.
_LIBRARIES = "kmtorch", "torch", "torchvision", "numpy", "scipy", "skimage", "PIL", "cv2"
# Names by which code reaches files, other programs, or globals that it does not name.
_OUTSIDE = re.compile(
    r"(^|_)(open|load|loadtxt|loadmat|read|imread|genfromtxt|fromfile|memmap|getdata|pretrained"
    r"|environ|getenv|globals|modules|import|subprocess|system|urlopen|requests)($|_)"
)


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


def _top(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _is_library(module: str | None) -> bool:
    return _top(module) in _LIBRARIES or _top(module) in sys.stdlib_module_names


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        yield from _codes(inner) if isinstance(inner, CodeType) else ()


def _only_writes(steps: list[dis.Instruction]) -> bool:
    """Tell whether these steps open a file to write to it, as a log does, which no result depends on."""
    call = itertools.takewhile(lambda step: "CALL" not in step.opname, steps[2:])
    modes = (step.argval for step in call if step.opname == "LOAD_CONST")
    return steps[0].argval == "open" and any(mode in ("a", "w", "ab", "wb") for mode in modes)


class _Description:
    """Turns all that a value's behaviour depends on into JSON, following its code's globals."""

    def __init__(self) -> None:
        self.certain = True  # nothing was met that can change unseen
        self.seen: dict[int, tuple[int, Any]] = {}  # holds each object, so its id stays its own

    def __call__(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, set | frozenset):
            return sorted(json.dumps(self(item)) for item in value)
        if type(value) is tuple:
            return [self(item) for item in value]
        if isinstance(value, CodeType):
            return self((value.co_code, value.co_consts, value.co_names, value.co_varnames))
        if id(value) in self.seen:
            return {"seen": self.seen[id(value)][0]}
        self.seen[id(value)] = len(self.seen), value
        try:
            return self._object(value)
        except Exception:  # such as an open file, a lock or a library's session
            self.certain = False
            return name_of(value)

    def _object(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            flat = value.detach().cpu().flatten().contiguous().view(torch.uint8)
            return self((str(value.dtype), tuple(value.shape), flat.numpy().tobytes()))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return self((str(value.dtype), value.shape, value.tobytes()))
        if type(value) is list:
            return self(tuple(value))
        if type(value) in (dict, MappingProxyType):
            return self(tuple(value.items()))
        if inspect.ismodule(value):
            if _is_library(value.__name__):
                return value.__name__
            return self._members(vars(value))
        if inspect.isfunction(value):
            return self._function(value)
        if inspect.ismethod(value):
            return self((value.__func__, value.__self__))
        if isinstance(value, staticmethod | classmethod):
            return self(value.__func__)
        if isinstance(value, property):
            return self(value.fget)
        if isinstance(value, cached_property):
            return self(value.func)
        if isinstance(value, type):
            if _is_library(value.__module__):
                return [_top(value.__module__), value.__qualname__]
            return [value.__qualname__, self(value.__bases__), self._members(vars(value))]
        reducer = copyreg.dispatch_table.get(type(value))
        state = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(state, str):  # pickled by its name, like a function in C or a cached one
            self.certain &= not hasattr(value, "cache_info")
            return [state, self(getattr(value, "__wrapped__", None))]
        return self(tuple(list(part) if isinstance(part, Iterator) else part for part in state))

    def _members(self, members: Mapping[str, Any]) -> Any:
        return {
            name: self(member)
            for name, member in list(members.items())
            if inspect.isfunction(member)
            or not (name.startswith(("__", "_abc_")) or inspect.ismemberdescriptor(member))
        }

    def _function(self, function: FunctionType) -> Any:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        state = self((function.__defaults__, function.__kwdefaults__, *cells))
        if _is_library(module := function.__globals__.get("__name__")):
            self.certain &= not _OUTSIDE.search(function.__name__)
            return [_top(module), function.__qualname__, state]
        used = {}
        steps = [s for code in _codes(function.__code__) for s in dis.get_instructions(code)]
        for place, step in enumerate(steps):
            if step.opcode in dis.hasname and not _only_writes(steps[place : place + 12]):
                imported = step.opname == "IMPORT_NAME" and not _is_library(step.argval)
                self.certain &= not (imported or _OUTSIDE.search(step.argval))
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                used[step.argval] = function.__globals__[step.argval]
        return [self(function.__code__), state, self(used), self._members(vars(function))]


def fingerprint(value: Any) -> Any:
    """Return a plain value as it is, and any other as its name with a hash of its code and state."""
    if is_plain(value):
        return value
    describe = _Description()
    return (
        f"{name_of(value)}:{digest(describe(value))[:12]}{'' if describe.certain else _UNCERTAIN}"
    )


def is_certain(mark: Any) -> bool:
    """Tell whether an equal fingerprint means an equal behaviour."""
    return not (isinstance(mark, str) and mark.endswith(_UNCERTAIN))
