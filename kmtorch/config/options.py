"""The flat settings as keywords, for editors and for `help`. `settings.py` checks them."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from kmtorch.config.settings import SETTINGS

Function = TypeVar("Function", bound=Callable[..., Any])


class KnownSettings(TypedDict, total=False):
    per_channel: bool
    last_pass: Any
    last_steps: int
    smoothing: float
    noise: float | Sequence[float] | Any
    linear: bool | Literal["auto"]
    tile_size: int


class Settings(KnownSettings, total=False):
    kernel_size: int | Literal["auto"]
    kernel_model: Literal["mixture", "free"]
    family: Any
    components: int
    initial_sigma: float
    halo: bool
    cleanup: Any
    prior: Any
    latent_weight: float | None
    decay: float | None
    latent_steps: int
    kernel_weight: float
    covariance_weight: float
    whiten: bool
    pyramid: bool
    coarsening: float
    skip_finest: bool
    starts: int
    search: bool
    varying: bool
    rounds: int
    tolerance: float
    exact: bool
    optimizer: Any
    inner_steps: int
    keep_sharp: bool
    compile: bool
    seed: int


def listing(names: Iterable[str]) -> Callable[[Function], Function]:
    """Appends these settings to a function's docstring."""

    def documented(function: Function) -> Function:
        margins: dict[str, Any] = {"initial_indent": " " * 8, "subsequent_indent": " " * 12}
        lines = (textwrap.fill(f"{name}: {SETTINGS[name].help}", 100, **margins) for name in names)
        function.__doc__ = "\n".join(
            [(function.__doc__ or "").rstrip(), "", "    Keyword Args:", *lines]
        )
        return function

    return documented
