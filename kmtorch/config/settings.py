"""The one table of the flat settings. It is free of torch, for the command line's sake.

Each is declared once, as a keyword with its type, check, help text and place in a method.
"""

import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, get_type_hints

from kmtorch.config import checks, limits, registry

METHOD_NAMES = ("mixture", "fast", "paper", "xu2010", "ren2016", "pan2016", "bai2018")
# The first word of a dotted name.
PARTS = (
    *("prepare", "support", "star_fields", "schedule", "kernel", "energy", "latent"),
    *("search", "varying", "judge", "last_pass", "restore"),
)
Check = Callable[[str, Any], Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class IgnoredSettingWarning(UserWarning):
    """A setting or constant has no effect on the chosen method."""


class Setting(NamedTuple):
    check: Check
    help: str
    path: str | None = None  # the constant that it sets; without one, `flat.py` writes it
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
    """Return a setting that takes a registered name, or an object with the attribute `duck`."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, type):
            raise TypeError(f"{name} must be an instance, as in {value.__name__}(), not a class")
        return value if hasattr(value, duck) else checks.choice(name, value, [*more, *table])

    return Setting(check, ", ".join([*more, *table]), None, (*more, *table))


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _noise(name: str, value: Any) -> float | tuple[float, ...]:
    """Check a number, or one per image, from Python, numpy or torch."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return _weight(name, value)
    return tuple(_weight(name, x.tolist() if hasattr(x, "tolist") else x) for x in value)


def _flag_or_auto(name: str, value: Any) -> bool | str:
    return value if isinstance(value, str) and value == "auto" else checks.flag(name, value)


def check_device(name: str, value: Any) -> str:
    if not re.fullmatch(r"auto|cpu|mps|(cpu|cuda|mps):\d+|cuda", str(value)):
        raise ValueError(f"{name} must be auto, cpu, cuda, cuda:N or mps, got {value!r}")
    return str(value)


_count = partial(checks.whole, least=1, most=limits.STEPS)
check_starts = partial(checks.whole, least=1, most=limits.STARTS)
_weight = partial(checks.number, least=0)
_positive = partial(checks.number, least=0, strict=True)
_ratio = partial(checks.number, least=1.05)


class KnownSettings(TypedDict, total=False):
    """The settings that a restoration with a known kernel depends on."""

    per_channel: Annotated[
        bool,
        Setting(
            checks.flag, "give each channel a kernel of its own, and align them", "per_channel"
        ),
    ]
    last_pass: Annotated[Any, _part(registry.LAST_PASSES)]
    last_steps: Annotated[int, Setting(_count, "iterations of the last pass")]
    smoothing: Annotated[
        float, Setting(_positive, "multiplies the last pass's regularisation", "restore.smoothing")
    ]
    noise: Annotated[
        float | Sequence[float] | Any,
        Setting(
            _optional(_noise),
            "the noise's standard deviation (integer images: of full scale); by default estimated",
        ),
    ]
    linear: Annotated[
        bool | Literal["auto"],
        Setting(
            _flag_or_auto,
            "deblur sRGB values in linear light; by default, if a file's tags say so",
            "linear",
        ),
    ]
    capture: Annotated[
        bool | Literal["auto"],
        Setting(_flag_or_auto, "on CUDA, replay work of a repeated shape as a graph", "capture"),
    ]
    tile_size: Annotated[
        int,
        Setting(
            partial(checks.whole, least=64),
            "restore larger images in tiles of this side",
            "restore.tile_size",
        ),
    ]


class Settings(KnownSettings, total=False):
    """All settings of a blind method."""

    kernel_size: Annotated[
        int | Literal["auto"] | None,
        Setting(_optional(_kernel_size), "side of the kernel (h): odd, or auto", None, ("auto",)),
    ]
    kernel_model: Annotated[
        Literal["mixture", "free"],
        Setting(_one_of("mixture", "free"), "mixture or free", None, ("mixture", "free")),
    ]
    family: Annotated[Any, _part(registry.FAMILIES, duck="gaussians")]
    components: Annotated[
        int,
        Setting(checks.components, "the most Gaussians in the mixture (N)", "kernel.components"),
    ]
    initial_sigma: Annotated[
        float, Setting(_positive, "without a pyramid, the first width in pixels", "schedule.sigma")
    ]
    halo: Annotated[bool, Setting(checks.flag, "fit a wide halo, for objects on a dark sky")]
    cleanup: Annotated[
        Any, _part(registry.CLEANUPS)._replace(help="of a free kernel: none, cut, islands, support")
    ]
    prior: Annotated[Any, _part(registry.PRIORS, "auto", "stars")]
    latent_weight: Annotated[
        float | None,
        Setting(
            _optional(_positive),
            "the prior's first weight (λ3); by default its own",
            "schedule.weight",
        ),
    ]
    decay: Annotated[
        float | None,
        Setting(
            _optional(_positive),
            "divides that weight every round; by default the prior's own",
            "schedule.decay",
        ),
    ]
    latent_steps: Annotated[int, Setting(_count, "thresholds per latent step of the sparse prior")]
    kernel_weight: Annotated[float, Setting(_weight, "weight of the kernel's squared norm (λ1)")]
    covariance_weight: Annotated[float, Setting(_weight, "weight of the covariance prior (λ2)")]
    whiten: Annotated[bool, Setting(checks.flag, "weigh the kernel fit by its residual's spectrum")]
    pyramid: Annotated[bool, Setting(checks.flag, "work coarse to fine")]
    coarsening: Annotated[
        float, Setting(_ratio, "size ratio of successive levels", "schedule.coarsening")
    ]
    skip_finest: Annotated[
        bool,
        Setting(
            checks.flag,
            "stop fitting one level early, and enlarge that kernel",
            "schedule.skip_finest",
        ),
    ]
    starts: Annotated[
        int,
        Setting(
            check_starts,
            "kernels tried on the coarse levels; the best one goes on",
            "schedule.starts",
        ),
    ]
    search: Annotated[
        bool, Setting(checks.flag, "try further candidates for the kernel, and keep the best")
    ]
    varying: Annotated[bool, Setting(checks.flag, "let the blur change across the image")]
    rounds: Annotated[int, Setting(_count, "latent and kernel steps per level", "schedule.rounds")]
    tolerance: Annotated[
        float,
        Setting(_weight, "stop a level once both changes are below this (ε)", "schedule.tolerance"),
    ]
    exact: Annotated[
        bool,
        Setting(
            checks.flag, "solve as the paper prints it: from I = B, each kernel step to convergence"
        ),
    ]
    optimizer: Annotated[Any, _part(registry.OPTIMIZERS)]
    inner_steps: Annotated[
        int, Setting(_count, "optimiser steps per kernel fit", "kernel.optimizer.steps")
    ]
    keep_sharp: Annotated[
        bool,
        Setting(checks.flag, "return an image that is already sharp unchanged", "judge.keep_sharp"),
    ]
    compile: Annotated[
        bool,
        Setting(
            checks.flag, "compile the inner steps; the first call takes a minute or two", "compile"
        ),
    ]
    seed: Annotated[
        int, Setting(partial(checks.whole, least=0), "seed of the first kernel", "schedule.seed")
    ]


SETTINGS: dict[str, Setting] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Settings, include_extras=True).items()
}
NON_BLIND = tuple(KnownSettings.__annotations__)
NON_BLIND_PARTS = ("prepare", "star_fields", "last_pass", "restore")


def listing(names: Iterable[str]) -> Callable[[Function], Function]:
    """Return a decorator that appends these settings to a function's docstring."""

    def documented(function: Function) -> Function:
        margins: dict[str, Any] = {"initial_indent": " " * 8, "subsequent_indent": " " * 12}
        lines = (textwrap.fill(f"{name}: {SETTINGS[name].help}", 100, **margins) for name in names)
        function.__doc__ = "\n".join(
            [(function.__doc__ or "").rstrip(), "", "    Keyword Args:", *lines]
        )
        return function

    return documented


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
    """Return the function from a burst's length to the frames to keep, for N, "P%" or None."""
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
