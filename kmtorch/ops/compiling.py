"""`compile=True`: the steps that are made of many small operations, through `torch.compile`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from kmtorch.ops.modes import Mode

Step = TypeVar("Step", bound=Callable[..., Any])
AVAILABLE = torch.__version__ >= "2.7"
_wanted = Mode()
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}


@contextmanager
def _unrelated_sizes() -> Iterator[None]:
    """Stop the compiler from assuming that sizes which are equal in the first call stay so."""
    from torch.fx.experimental import _config

    before, _config.use_duck_shape = _config.use_duck_shape, False
    try:
        yield
    finally:
        _config.use_duck_shape = before


@contextmanager
def compiling(wanted: bool) -> Iterator[None]:
    with _wanted.set(wanted), _unrelated_sizes() if wanted else nullcontext():
        yield


def is_wanted() -> bool:
    return _wanted.on


def compilable(plain: Step) -> Step:
    """Make a step run compiled within `compiling`.

    Sizes stay symbolic, so one graph serves every level and image. A batch of one gets its own.
    """

    @wraps(plain)
    def step(*arguments: Any) -> Any:
        if torch.compiler.is_compiling() or not _wanted.on:
            return plain(*arguments)
        try:
            if not AVAILABLE:
                raise RuntimeError(f"torch {torch.__version__} compiles anew for every size")
            if plain not in _compiled:
                _compiled[plain] = torch.compile(plain, dynamic=True, fullgraph=True)
            # A view's base would become part of the graph's conditions.
            bare = (a.data if isinstance(a, Tensor) else a for a in arguments)
            # torch 2.11 fails on a condition that it finds on CUDA's thread for backward passes.
            with torch.autograd.set_multithreading_enabled(False):
                return _compiled[plain](*bare)
        except Exception as error:
            result = plain(*arguments)  # an error of the step's own is raised here
            _wanted.on = False
            why = " ".join(str(error).split("\n\n")[0].split())[:200] or type(error).__name__
            warnings.warn(
                f"compile is ignored, since it fails here: {why}", RuntimeWarning, stacklevel=1
            )
            return result

    return cast(Step, step)
