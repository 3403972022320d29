"""Every setting, with its check and its help text. Free of torch, for the command line's sake."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

from kmtorch import checks

FAMILIES = ("simple", "scale", "center", "rotation", "full")
PRIORS = ("auto", "sparse", "quadratic", "edges", "low_rank", "dark_channel", "graph", "stars")
LAST_PASSES = ("adaptive", "tv", "tv_l1", "hyper_laplacian", "quadratic")
Check = Callable[[str, Any], Any]


def _kernel_size(name: str, value: Any) -> int | str:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f"{name} must be an odd integer or 'auto', got {value!r}")
        return value
    return checks.odd(name, value, 3)


def _one_of(*valid: str, plugs: bool = False) -> Check:
    return lambda name, value: (
        value if plugs and callable(value) else checks.choice(name, value, valid)
    )


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def check_device(name: str, value: Any) -> str:
    if not re.fullmatch(r"auto|cpu|mps|(cpu|cuda|mps):\d+|cuda", str(value)):
        raise ValueError(f"{name} must be auto, cpu, cuda, cuda:N or mps, got {value!r}")
    return str(value)


def _setting(default: Any, check: Check, text: str) -> Any:
    return field(default=default, metadata={"check": check, "help": text})


_count = partial(checks.whole, least=1)
_weight = partial(checks.number, least=0)
_above_one = partial(checks.number, least=1.05)
_positive = partial(checks.number, least=0, strict=True)


@dataclass(frozen=True)
class Settings:
    """The defaults are those of the method "mixture"."""

    kernel_size: int | str = _setting(31, _kernel_size, "side of the kernel (h): odd, or auto")
    kernel_model: str = _setting("mixture", _one_of("mixture", "free"), "mixture or free")
    family: str = _setting("full", _one_of(*FAMILIES), ", ".join(FAMILIES))
    components: int = _setting(28, _count, "the most Gaussians in the mixture (N)")
    initial_sigma: float = _setting(4.5, _positive, "without a pyramid, the first width in pixels")
    halo: bool = _setting(True, checks.flag, "fit a wide halo, for objects on a dark sky")
    cleanup: str = _setting(
        "cut",
        _one_of("none", "cut", "islands", "support"),
        "of a free kernel's small values: none, cut, islands, support",
    )
    prior: Any = _setting("auto", _one_of(*PRIORS, plugs=True), ", ".join(PRIORS))
    latent_weight: float | None = _setting(
        None, _optional(_positive), "the prior's first weight (λ3); by default its own"
    )
    decay: float | None = _setting(
        None, _optional(_positive), "divides that weight every round; by default the prior's own"
    )
    latent_steps: int = _setting(7, _count, "thresholds per latent step of the sparse prior")
    kernel_weight: float = _setting(0.025, _weight, "weight of the kernel's squared norm (λ1)")
    covariance_weight: float = _setting(0.0, _weight, "weight of the covariance prior (λ2)")
    whiten: bool = _setting(True, checks.flag, "weigh the kernel fit by its residual's spectrum")
    pyramid: bool = _setting(True, checks.flag, "work coarse to fine")
    coarsening: float = _setting(2**0.5, _above_one, "size ratio of successive levels")
    skip_finest: bool = _setting(False, checks.flag, "enlarge the last kernel but one, unfitted")
    starts: int = _setting(3, _count, "kernels tried on the coarse levels; the best one goes on")
    rounds: int = _setting(6, _count, "latent and kernel steps per level")
    tolerance: float = _setting(0.0, _weight, "stop a level once both changes are below this (ε)")
    exact: bool = _setting(
        False,
        checks.flag,
        "solve as the paper prints it: from I = B, each kernel step to convergence",
    )
    optimizer: str = _setting(
        "lbfgs", _one_of("lbfgs", "cg", "torch_lbfgs"), "lbfgs, cg or torch_lbfgs"
    )
    inner_steps: int = _setting(6, _count, "optimiser steps per kernel fit")
    last_pass: Any = _setting("adaptive", _one_of(*LAST_PASSES, plugs=True), ", ".join(LAST_PASSES))
    last_steps: int = _setting(18, _count, "iterations of the last pass")
    smoothing: float = _setting(1.0, _positive, "multiplies the last pass's regularisation")
    noise: float | None = _setting(
        None,
        _optional(_weight),
        "the noise's standard deviation (integer images: of full scale); by default estimated",
    )
    keep_sharp: bool = _setting(
        True, checks.flag, "return an image that is already sharp unchanged"
    )
    linear: bool = _setting(False, checks.flag, "deblur sRGB values in linear light")
    tile_size: int = _setting(
        1024, partial(checks.whole, least=64), "restore larger images in tiles of this side"
    )
    seed: int = _setting(0, partial(checks.whole, least=0), "seed of the first kernel")

    smooth: ClassVar[bool] = False

    @property
    def mends(self) -> bool:
        """Treating hot and clipped pixels is not differentiable, nor part of the paper."""
        return not self.smooth and self.prior != "quadratic"


class SmoothSettings(Settings):
    """The layer's: every step is differentiable, with rounded thresholds and converged fits."""

    smooth = True


CHECKS: dict[str, Check] = {item.name: item.metadata["check"] for item in fields(Settings)}
# What a restoration with a known kernel depends on.
NON_BLIND = ("last_pass", "last_steps", "smoothing", "noise", "linear", "tile_size")
