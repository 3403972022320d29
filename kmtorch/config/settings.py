"""The flat settings, with their checks and help texts. Free of torch, for the command line's sake.

`solver/configure.py` maps them to a method's parts.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from kmtorch.config import checks, limits, registry

METHOD_NAMES = ("mixture", "fast", "paper", "xu2010", "ren2016", "pan2016", "bai2018")
# The first word of a dotted name.
PARTS = (
    *("prepare", "support", "star_fields", "schedule", "kernel", "energy", "latent"),
    *("search", "varying", "judge", "last_pass", "restore"),
)
Check = Callable[[str, Any], Any]


class IgnoredSettingWarning(UserWarning):
    """A setting or constant has no effect on the chosen method."""


class Setting(NamedTuple):
    check: Check
    help: str
    choices: tuple[str, ...] = ()


def _kernel_size(name: str, value: Any) -> int | str:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f"{name} must be an odd integer or 'auto', got {value!r}")
        return value
    return checks.odd(name, value, 3)


def _one_of(*valid: str) -> Check:
    return lambda name, value: checks.choice(name, value, valid)


def _part(table: registry.Table, *more: str, duck: str = "__call__") -> Setting:
    """A registered name, or an object with the attribute `duck`."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, type):
            raise TypeError(f"{name} must be an instance, as in {value.__name__}(), not a class")
        return value if hasattr(value, duck) else checks.choice(name, value, [*more, *table])

    return Setting(check, ", ".join([*more, *table]), (*more, *table))


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _noise(name: str, value: Any) -> float | tuple[float, ...]:
    """A number, or one per image, from Python, numpy or torch."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return _weight(name, value)
    return tuple(_weight(name, x.tolist() if hasattr(x, "tolist") else x) for x in value)


def _linear(name: str, value: Any) -> bool | str:
    return value if isinstance(value, str) and value == "auto" else checks.flag(name, value)


def check_device(name: str, value: Any) -> str:
    if not re.fullmatch(r"auto|cpu|mps|(cpu|cuda|mps):\d+|cuda", str(value)):
        raise ValueError(f"{name} must be auto, cpu, cuda, cuda:N or mps, got {value!r}")
    return str(value)


_count = partial(checks.whole, least=1, most=limits.STEPS)
check_starts = partial(checks.whole, least=1, most=limits.STARTS)
_weight = partial(checks.number, least=0)
_positive = partial(checks.number, least=0, strict=True)

SETTINGS = {
    "kernel_size": Setting(_kernel_size, "side of the kernel (h): odd, or auto", ("auto",)),
    "kernel_model": Setting(_one_of("mixture", "free"), "mixture or free", ("mixture", "free")),
    "family": _part(registry.FAMILIES, duck="gaussians"),
    "components": Setting(checks.components, "the most Gaussians in the mixture (N)"),
    "initial_sigma": Setting(_positive, "without a pyramid, the first width in pixels"),
    "halo": Setting(checks.flag, "fit a wide halo, for objects on a dark sky"),
    "cleanup": _part(registry.CLEANUPS)._replace(
        help="of a free kernel: none, cut, islands, support"
    ),
    "prior": _part(registry.PRIORS, "auto", "stars"),
    "latent_weight": Setting(
        _optional(_positive), "the prior's first weight (λ3); by default its own"
    ),
    "decay": Setting(
        _optional(_positive), "divides that weight every round; by default the prior's own"
    ),
    "latent_steps": Setting(_count, "thresholds per latent step of the sparse prior"),
    "kernel_weight": Setting(_weight, "weight of the kernel's squared norm (λ1)"),
    "covariance_weight": Setting(_weight, "weight of the covariance prior (λ2)"),
    "whiten": Setting(checks.flag, "weigh the kernel fit by its residual's spectrum"),
    "pyramid": Setting(checks.flag, "work coarse to fine"),
    "coarsening": Setting(partial(checks.number, least=1.05), "size ratio of successive levels"),
    "skip_finest": Setting(checks.flag, "stop fitting one level early, and enlarge that kernel"),
    "starts": Setting(check_starts, "kernels tried on the coarse levels; the best one goes on"),
    "search": Setting(checks.flag, "try further candidates for the kernel, and keep the best"),
    "varying": Setting(checks.flag, "let the blur change across the image"),
    "per_channel": Setting(checks.flag, "give each channel a kernel of its own, and align them"),
    "rounds": Setting(_count, "latent and kernel steps per level"),
    "tolerance": Setting(_weight, "stop a level once both changes are below this (ε)"),
    "exact": Setting(
        checks.flag, "solve as the paper prints it: from I = B, each kernel step to convergence"
    ),
    "optimizer": _part(registry.OPTIMIZERS),
    "inner_steps": Setting(_count, "optimiser steps per kernel fit"),
    "last_pass": _part(registry.LAST_PASSES),
    "last_steps": Setting(_count, "iterations of the last pass"),
    "smoothing": Setting(_positive, "multiplies the last pass's regularisation"),
    "noise": Setting(
        _optional(_noise),
        "the noise's standard deviation (integer images: of full scale); by default estimated",
    ),
    "keep_sharp": Setting(checks.flag, "return an image that is already sharp unchanged"),
    "linear": Setting(_linear, "deblur sRGB values in linear light; by default, a camera's"),
    "tile_size": Setting(
        partial(checks.whole, least=64), "restore larger images in tiles of this side"
    ),
    "compile": Setting(
        checks.flag, "compile the inner steps; the first call takes a minute or two"
    ),
    "seed": Setting(partial(checks.whole, least=0), "seed of the first kernel"),
}
# What a restoration with a known kernel depends on.
NON_BLIND = ("last_pass", "last_steps", "smoothing", "noise", "linear", "tile_size", "per_channel")
NON_BLIND_PARTS = ("prepare", "star_fields", "last_pass", "restore")


def is_non_blind(name: str) -> bool:
    return name.partition(".")[0] in (NON_BLIND_PARTS if "." in name else NON_BLIND)


def checked(given: Mapping[str, Any], *, blind: bool = True) -> dict[str, Any]:
    """Check flat settings in full. Of a dotted name only the first word can be checked here."""
    names, parts = (SETTINGS, PARTS) if blind else (NON_BLIND, NON_BLIND_PARTS)
    for name in given:
        part, dot, _ = name.partition(".")
        if dot and part not in parts:
            raise TypeError(f"{name!r} names no part of a method; {checks.suggest(part, parts)}")
        if not dot and name not in names:
            raise TypeError(f"unknown setting {name!r}; {checks.suggest(name, names)}")
    return {k: value if "." in k else SETTINGS[k].check(k, value) for k, value in given.items()}


def best_count(name: str, value: Any) -> Callable[[int], int]:
    """From N, "P%" or None to how many of so many frames to keep."""
    if value is None:
        return lambda frames: frames
    if not isinstance(value, str):
        return partial(min, checks.whole(name, value, 1))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", value)
    if not match or not 0 < float(match[1]) <= 100:
        raise ValueError(
            f"{name} must be a count, or a share up to 100% such as 25%, got {value!r}"
        )
    return lambda frames: max(1, round(frames * float(match[1]) / 100))
