"""A method is a named, frozen set of settings for the one loop."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kmtorch import checks
from kmtorch.settings import CHECKS, NON_BLIND, Settings

_PLAIN = Settings(halo=False, whiten=False, keep_sharp=False, starts=1)
_COMPARATOR = replace(
    _PLAIN, kernel_model="free", rounds=5, last_pass="hyper_laplacian", smoothing=0.75
)

METHODS = {
    "mixture": Settings(),
    "fast": Settings(
        components=12,
        latent_steps=6,
        coarsening=1.7,
        skip_finest=True,
        starts=1,
        rounds=3,
        last_pass="hyper_laplacian",
        last_steps=3,
        smoothing=0.3,
    ),
    "paper": replace(
        _PLAIN,
        family="center",
        components=9,
        prior="quadratic",
        kernel_weight=1e-4,
        covariance_weight=1e-2,
        pyramid=False,
        rounds=5,
        tolerance=1e-3,
        optimizer="cg",
        inner_steps=2,
        last_pass="quadratic",
    ),
    "xu2010": replace(
        _COMPARATOR,
        prior="edges",
        cleanup="support",
        kernel_weight=0.015,
        last_pass="tv_l1",
        smoothing=1.25,
    ),
    "ren2016": replace(_COMPARATOR, prior="low_rank", cleanup="islands", kernel_weight=0.03),
    "pan2016": replace(
        _COMPARATOR,
        prior="dark_channel",
        cleanup="islands",
        kernel_weight=0.08,
        rounds=6,
        smoothing=0.6,
    ),
    "bai2018": replace(_COMPARATOR, prior="graph", kernel_weight=0.04),
}


def resolve(method: str, overrides: Mapping[str, Any], *, blind: bool = True) -> Settings:
    """The method's settings with checked overrides."""
    base = METHODS[checks.choice("method", method, METHODS)]
    valid = tuple(CHECKS) if blind else NON_BLIND
    for name in overrides:
        if name not in valid:
            raise TypeError(f"unknown setting {name!r}; {checks.suggest(name, valid)}")
    return replace(base, **{name: CHECKS[name](name, value) for name, value in overrides.items()})
