"""From a method's name and a user's settings to the method's value."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from kmtorch.config import checks, constants, registry, settings
from kmtorch.config.flat import LINKS
from kmtorch.config.methods import METHODS, Method
from kmtorch.config.renamed import current_name
from kmtorch.estimate.energies import IntensityEnergy
from kmtorch.kernels.free import FreeKernel
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.penalties import Regulariser
from kmtorch.priors.quadratic import Quadratic
from kmtorch.restore.closed_form import ClosedForm

PENALTIES = "energy.penalties"
_PACKAGE = str(Path(__file__).parents[1])


class Configured(NamedTuple):
    method: Method
    noise: float | tuple[float, ...] | None
    ignored: dict[str, str]  # a message for each setting that has no effect

    def deviations(self, images: int, like: Tensor) -> Tensor | None:
        """The given noise, (B,)."""
        if self.noise is None:
            return None
        if not isinstance(self.noise, tuple):
            return like.new_full((images,), self.noise)
        if len(self.noise) not in (1, images):
            raise ValueError(
                f"noise must be one number, or {images} for one per image; got {len(self.noise)}"
            )
        return like.new_tensor(self.noise).expand(images)


def configure(
    method: str | Method,
    given: Mapping[str, Any],
    *,
    blind: bool = True,
    burst: bool = False,
    guessed: bool = False,
) -> Configured:
    """Flat settings are written first, then dotted ones. `guessed`: the call has a first kernel."""
    label = f"method {method!r}" if isinstance(method, str) else "this method"
    chosen = (
        method if isinstance(method, Method) else METHODS[checks.choice("method", method, METHODS)]
    )
    given, ignored = settings.checked(given, blind=blind), {}
    for name in (name for name in LINKS if name in given):
        if written := LINKS[name].write(chosen, given[name]):
            chosen = written
        else:
            ignored[name] = f"{name} is ignored: {label}, as set here, has no use for it"
    for name in sorted((name for name in given if "." in name), key=lambda name: name.count(".")):
        # A user's own part may still have the old name.
        path = name if constants.has(chosen, name) else current_name(name)
        if written := _with_constant(chosen, path, given[name]):
            chosen = written
        else:
            near = difflib.get_close_matches(name, [n for n, _ in constants.listed(chosen)], 1, 0.8)
            hint = f"; did you mean {near[0]!r}?" if near else ""
            ignored[name] = f"{name} is ignored: in this release {label} has no such constant{hint}"
    if isinstance(chosen.kernel, MixtureKernel):
        checks.drawable(chosen.kernel.components, chosen.support.largest)
    for name, reason in _idle(chosen, given, blind, burst, guessed):
        if given.get(name) is not None and (name not in ("search", "varying") or given[name]):
            ignored.setdefault(name, f"{name} is ignored: {reason}")
    return Configured(
        replace(chosen, _given=frozenset(map(current_name, given))), given.get("noise"), ignored
    )


def _with_constant(method: Method, name: str, value: Any) -> Method | None:
    """None if there is no such constant. A penalty that the method lacks is added."""
    if name.startswith(f"{PENALTIES}."):
        key, _, rest = name.removeprefix(f"{PENALTIES}.").partition(".")
        path = f"{PENALTIES}.{key}"
        if not rest and isinstance(value, Regulariser):
            return constants.replaced(method, path, value)
        if not constants.has(method, path) and key in registry.PENALTIES:
            penalty = registry.build(registry.PENALTIES, "penalty", key)
            method = constants.replaced(method, path, penalty)
        if not rest and constants.has(method, path):
            on = value not in (None, constants.OFF) and checks.flag(name, value)
            return method if on else constants.replaced(method, path, None)
    if not constants.has(method, name):
        return None
    return constants.replaced(method, name, constants.checked(method, name, value))


def _idle(
    method: Method, given: Mapping[str, Any], blind: bool, burst: bool, guessed: bool
) -> Iterator[tuple[str, str]]:
    """Settings that have a place in `method`, but that nothing there reads; and why."""
    literal = isinstance(method.energy, IntensityEnergy) and type(method.latent) is Quadratic
    if literal:
        yield from ((name, "the paper's energy is a plain sum") for name in ("whiten", "halo"))
    if isinstance(method.last_pass, ClosedForm) and (literal or not blind):
        yield "noise", "the paper's steps have fixed weights"
    if method.star_fields and method.star_fields.always:
        for name in ("latent_weight", "decay", "rounds", "starts", "search", "halo"):
            yield name, "a star field's kernel is measured, without the loop"
    if isinstance(method.kernel, FreeKernel):
        ridge = f"{PENALTIES}.ridge"
        others = [n for n in given if n.startswith(PENALTIES) and not n.startswith(ridge)]
        for name in ("covariance_weight", *others):
            yield name, "a free-form kernel takes no penalty but the ridge"
    if given.get("exact"):
        yield "inner_steps", "exact sets the count of steps"
    if method.per_channel:
        yield "varying", "the channels get one kernel each"
    if not method.can_vary:
        yield "varying", "a field needs a mixture kernel and a pyramid"
    if burst:
        yield "varying", "a burst's frames get one kernel each"
    if burst or guessed:
        why = "a burst gets one start" if burst else "initial is the only start"
        yield from ((name, why) for name in ("starts", "search"))


def warn(ignored: Mapping[str, str]) -> None:
    """As from the nearest caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while ignored and frame and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    for message in ignored.values():
        warnings.warn(message, settings.IgnoredSettingWarning, stacklevel=level)


def flat_settings(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every flat setting's value under `method`, and the dotted ones that are given."""
    return _defaults(checks.choice("method", method, METHODS)) | settings.checked(given)


@cache
def _defaults(method: str) -> dict[str, Any]:
    return {name: LINKS[name].read(METHODS[method]) for name in settings.SETTINGS}
