"""Argument checks whose errors name the argument and what it accepts. Free of torch at import."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from kmtorch.config import limits

if TYPE_CHECKING:
    import torch


def within(name: str, value: float, most: float) -> None:
    if value > most:
        raise ValueError(f"{name} is {value:,}, over the limit of {most:,}")


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    within(name, int(value), most)
    return int(value)


def odd(name: str, value: Any, least: int = 1) -> int:
    """Check the side of a kernel or a window."""
    if whole(name, value, least, limits.KERNEL_SIZE) % 2 == 0:
        raise ValueError(f"{name} must be odd, got {value}")
    return int(value)


def components(name: str, value: Any) -> int:
    return whole(name, value, 1, limits.COMPONENTS)


def drawable(count: int, size: int) -> None:
    within("components × kernel_size²", count * size**2, limits.KERNEL_VALUES)


def version(value: Any, newest: int) -> None:
    """Check that a stored file's version is one that this release can read."""
    if whole("its version", value, 1) > newest:
        raise ValueError(f"version {value} needs a newer kmtorch")


def number(
    name: str, value: Any, least: float, most: float = math.inf, *, strict: bool = False
) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    real = float(value)
    if not math.isfinite(real) or real < least or (strict and real == least):
        bound = "above" if strict else "at least"
        limit = f" and {bound} {least}" if math.isfinite(least) else ""
        raise ValueError(f"{name} must be finite{limit}, got {value}")
    within(name, real, most)
    return real


def share(name: str, value: Any) -> float:
    if number(name, value, 0) > 1:
        raise ValueError(f"{name} must be from 0 to 1, got {value}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return value


def suggest(value: Any, valid: Iterable[str]) -> str:
    """Return the end of an error message: the nearest valid name, and all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(value).lower(), names, 1, 0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return f"{hint}Valid: {', '.join(names)}"


def choice(name: str, value: Any, valid: Iterable[str]) -> str:
    names = list(valid)
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"unknown {name} {value!r}; {suggest(value, names)}")
    return value


def generator(seed: int) -> torch.Generator:
    """Return a private CPU generator, whose draws agree across devices."""
    import torch

    return torch.Generator("cpu").manual_seed(whole("seed", seed, 0) % 2**63)
