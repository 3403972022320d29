"""From a method's name and a user's settings to the method's value."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch.config import checks, constants, registry, settings
from kmtorch.config.flat import LINKS
from kmtorch.config.methods import DIFFERENTIABLE, METHODS, Method
from kmtorch.estimate.candidate import Candidate
from kmtorch.estimate.energies import IntensityEnergy
from kmtorch.estimate.support import MeasuredSupport
from kmtorch.kernels.free import FreeKernel
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.penalties import Regulariser
from kmtorch.priors.denoiser import Denoiser
from kmtorch.priors.quadratic import Quadratic
from kmtorch.restore.admm import ADMM
from kmtorch.restore.closed_form import ClosedForm
from kmtorch.select.score import Score

PENALTIES = "energy.penalties"
# The lists that a user's part can be added to, with the class that it must have.
LISTS = {PENALTIES: Regulariser, "search.candidates": Candidate, "judge.terms": Score}
# The names that begin with one of these act on a star field, whose kernel is measured without the loop.
ON_STARS = (
    *("kernel_size", "kernel_model", "family", "components", "prior", "per_channel"),
    *("last_steps", "smoothing", "keep_sharp", "linear", "tile_size", "capture"),
    *("star_fields", "support.size", "kernel.components", "judge.keep_sharp", "prepare"),
    *("restore.smoothing", "restore.tile_size", "restore.overlap", "restore.patches"),
)
_PACKAGE = str(Path(__file__).parents[1])


class Configured(NamedTuple):
    method: Method
    noise: float | tuple[float, ...] | None
    ignored: dict[str, str]  # a message for each setting that has no effect

    def deviations(self, images: int, like: Tensor) -> Tensor | None:
        """Return the given noise as one value for each of so many `images`."""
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
    others: Iterable[Any] = (),
) -> Configured:
    """Write the flat settings that are `given` to a method, and then the dotted ones.

    A call that has `guessed` has a first kernel. `others` are a user's parts that other runs take,
    whose constants are no mistake here.
    """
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
        if written := _with_constant(chosen, name, given[name]):
            chosen = written
        else:
            _check_name(name, chosen, given, others)
            if given[name] not in (None, constants.OFF):  # a part that is absent is off already
                ignored[name] = (
                    f"{name} is ignored: {label}, as set here, has no such part or constant"
                )
    if isinstance(chosen.kernel, MixtureKernel):
        checks.drawable(chosen.kernel.components, chosen.support.largest)
    for name, reason in _idle(chosen, given, blind, burst, guessed):
        if given.get(name) is not None and (name not in ("search", "varying") or given[name]):
            ignored.setdefault(name, f"{name} is ignored: {reason}")
    on_stars = {
        name: f"{name} is ignored on a star field, whose kernel is measured on its stars"
        for name, value in given.items()
        if name not in ignored and (name, value) != ("seed", 0) and _idle_on_stars(name, chosen)
    }
    if chosen.star_fields and chosen.star_fields.always:
        ignored, on_stars = ignored | on_stars, {}
    paths = frozenset((name in LINKS and LINKS[name].path) or name for name in given)
    chosen = replace(chosen, _given=paths, _idle_on_stars=on_stars)
    return Configured(chosen, given.get("noise"), ignored)


def _idle_on_stars(name: str, method: Method) -> bool:
    def among(*starts: str) -> bool:
        return any(f"{name}.".startswith(f"{start}.") for start in starts)

    if method.star_fields is None:
        return False
    if method.star_fields.last_pass is None and among("last_pass", "restore.weight", "noise"):
        return False  # the method's own last pass serves them
    return not (name in ("last_pass", "varying", "varying.apply") or among(*ON_STARS))


def _check_name(name: str, method: Method, given: Mapping[str, Any], others: Iterable[Any]) -> None:
    """Raise a `TypeError` unless some method or some part that a setting can choose has this name."""
    places: list[tuple[str, Any]] = [("", m) for m in (method, DIFFERENTIABLE, *METHODS.values())]
    places += [("support.", MeasuredSupport()), ("latent.", Denoiser(torch.add))]
    for prefix, table in registry.PLACES.items():
        own = [*(registry.build(table, "part", key) for key in table), *others]
        places += [(f"{prefix}.", part) for part in own]
    known = {found for prefix, part in places for found, _ in constants.listed(part, prefix)}
    for key, part in given.items():
        if key.rpartition(".")[0] in LISTS and not constants.is_constant(part):
            known |= {key, *(found for found, _ in constants.listed(part, f"{key}."))}
    if name not in known:
        near = difflib.get_close_matches(name, known, 1)
        hint = f"did you mean {near[0]!r}? " if near else ""
        raise TypeError(f"unknown constant {name!r}; {hint}`kmtorch constants` lists them")


def _with_constant(method: Method, name: str, value: Any) -> Method | None:
    """Return the method with this constant set, or None if it has none of that name.

    A part that is given under a new name in one of the `LISTS` is added to it.
    """
    listed, _, key = name.rpartition(".")
    if listed in LISTS and not constants.is_constant(value):
        if not isinstance(value, kind := LISTS[listed]):
            base = "Penalty" if kind is Regulariser else kind.__name__
            raise TypeError(f"{name} must be an instance of a subclass of {base}, got {value!r}")
        return constants.replaced(method, name, value) if constants.has(method, listed) else None
    if name.startswith(f"{PENALTIES}."):
        key, _, rest = name.removeprefix(f"{PENALTIES}.").partition(".")
        path = f"{PENALTIES}.{key}"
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
    """Yield the settings that have a place in `method` but that nothing there reads, with the reason."""
    literal = isinstance(method.energy, IntensityEnergy) and type(method.latent) is Quadratic
    if literal:
        yield from ((name, "the paper's energy is a plain sum") for name in ("whiten", "halo"))
    if isinstance(method.last_pass, ClosedForm) and (literal or not blind):
        yield "noise", "the paper's steps have fixed weights"
    if not (blind and isinstance(method.last_pass, ADMM)):
        yield "restore.edge_error", "only an ADMM last pass under an estimated kernel reads it"
    for name, part in given.items():
        if isinstance(part, Candidate) and not (part.starts or method.draws_any_kernel):
            yield name, "only a mixture of the family 'full' can take a candidate's shape"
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
        yield from ((name, why) for name in given if name.startswith("search."))


def with_tags(
    given: Mapping[str, Any], encoded: bool | None, method: str = "mixture"
) -> dict[str, Any]:
    """Return the settings with what a file's tags say of its tones, if they leave those open."""
    undecided = given.get("linear", METHODS[method].linear) == "auto"
    return {**given, "linear": encoded} if undecided and encoded is not None else dict(given)


def warn(ignored: Mapping[str, str]) -> None:
    """Warn of each ignored setting, as from the nearest caller outside this package."""
    if not ignored:  # a frame that holds itself would keep every caller's tensors alive
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    for message in ignored.values():
        warnings.warn(message, settings.IgnoredSettingWarning, stacklevel=level)


def flat_settings(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return every flat setting's value under `method`, and the dotted ones that are given."""
    return _defaults(checks.choice("method", method, METHODS)) | settings.checked(given)


@cache
def _defaults(method: str) -> dict[str, Any]:
    return {name: LINKS[name].read(METHODS[method]) for name in settings.SETTINGS}
