"""The one place where the flat settings meet the parts.

Each setting is read from a method and written to one. A write returns None if the method has
nothing for the setting to act on.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

from kmtorch.config import constants, registry
from kmtorch.config.methods import Method
from kmtorch.config.settings import SETTINGS
from kmtorch.estimate.schedule import Pyramid, Schedule, SingleScale
from kmtorch.estimate.search import Search
from kmtorch.estimate.support import MeasuredSupport, Support
from kmtorch.estimate.whitening import Whitening
from kmtorch.kernels.cleanup import Islands
from kmtorch.kernels.free import FreeKernel
from kmtorch.kernels.mixture_model import Halo, MixtureKernel
from kmtorch.kernels.penalties import Covariance, Ridge, SecondMoment
from kmtorch.priors.denoiser import Denoiser, adapt
from kmtorch.priors.problem import Prior
from kmtorch.priors.sparse import Sparse
from kmtorch.restore.admm import ADMM, PluggedDenoiser
from kmtorch.restore.problem import LastPass
from kmtorch.stars.recognition import StarFields
from kmtorch.varying.variation import Variation

EXACT_STEPS = 200
Write = Callable[[Method, Any], Method | None]


class Link(NamedTuple):
    read: Callable[[Method], Any]
    write: Write
    path: str | None = None  # of the one constant that it sets


def _get(method: Method, path: str, absent: Any = None) -> Any:
    return constants.lookup(method, path) if constants.has(method, path) else absent


def _set(method: Method, path: str, value: Any) -> Method | None:
    return constants.replaced(method, path, value) if constants.has(method, path) else None


def _constant(path: str, absent: Any = None) -> Link:
    return Link(lambda m: _get(m, path, absent), lambda m, value: _set(m, path, value), path)


def _switch(part: Any, *paths: str) -> Link:
    """Return a switch that puts `part` at the first of `paths` that a method has, or takes it away."""

    def write(method: Method, on: bool) -> Method | None:
        written = (
            _set(method, path, (_get(method, path) or part) if on else None) for path in paths
        )
        return next(filter(None, written), None)

    return Link(lambda method: any(_get(method, path) for path in paths), write)


def _name(table: registry.Table, part: Any, absent: str | None = None) -> Any:
    """Return the name that `part` is registered under, whatever its own constants are."""

    def kinds(part: Any) -> set[type]:
        inner = (value for _, value in constants.listed(part) if not constants.is_constant(value))
        return {type(part), *map(type, inner)} - {type(None)}

    # Optional inner parts may be switched off, so the nearest entry that has all of its own.
    entries = {name: kinds(registry.build(table, "part", name)) for name in table}
    names = [name for name, has in entries.items() if part is not None and kinds(part) <= has]
    fallback = absent if part is None else type(part).__name__
    return min(names, key=lambda name: len(entries[name]), default=fallback)


def _named(path: str, table: registry.Table, absent: str) -> Link:
    """Return a link that swaps a part, which goes on with the old one's count of steps."""

    def write(method: Method, value: Any) -> Method | None:
        if not isinstance(value, str):
            return _set(method, path, value)
        if value == _name(table, _get(method, path)):
            return method
        swapped, steps = _set(method, path, registry.build(table, path, value)), f"{path}.steps"
        if swapped and constants.has(method, steps):
            return _set(swapped, steps, constants.lookup(method, steps)) or swapped
        return swapped

    return Link(lambda method: _name(table, _get(method, path), absent), write)


def _penalty(name: str, kind: Callable[[float], Any]) -> Link:
    path = f"energy.penalties.{name}"
    return Link(
        lambda method: _get(method, f"{path}.weight", 0.0),
        lambda method, weight: constants.replaced(method, path, kind(weight)),
        f"{path}.weight",
    )


def _with_second_moment(method: Method) -> Method:
    """Add the second moment's penalty, which any mixture in a pyramid needs."""
    return constants.replaced(method, "energy.penalties.second_moment", SecondMoment())


def _kernel_size(method: Method, size: int | str | None) -> Method:
    """Set the grid. A size that is given is the one fitted, however small the image."""
    if size is None:
        return method
    room = method.support.room
    support = (
        MeasuredSupport(room=room, shrinks=True) if isinstance(size, str) else Support(size, None)
    )
    return replace(method, support=support)


def _size_name(method: Method) -> int | str | None:
    if isinstance(method.support, MeasuredSupport) and method.support.shrinks:
        return "auto"
    return None if method.support.room else method.support.size


def _kernel_model(method: Method, name: str) -> Method:
    if isinstance(method.kernel, FreeKernel) == (name == "free"):
        return method
    if name == "free":
        # With only its small values cut it is speckled, and no fair rival in an ablation.
        return replace(method, kernel=FreeKernel(Islands()))
    return _with_second_moment(replace(method, kernel=MixtureKernel(halo=None)))


def _pyramid(method: Method, on: bool) -> Method:
    if isinstance(method.schedule, Pyramid) == on:
        return method
    shared = {item.name: getattr(method.schedule, item.name) for item in fields(Schedule)}
    if on:
        return _with_second_moment(replace(method, schedule=Pyramid(**shared)))
    return replace(method, schedule=SingleScale(**shared))


def _prior(method: Method, prior: Any) -> Method:
    stars = StarFields(prior == "stars") if prior in ("auto", "stars") else None
    if isinstance(prior, str):
        prior = registry.build(registry.PRIORS, "prior", "sparse" if stars else prior)
        prior = method.latent if type(prior) is type(method.latent) else prior
    latent = prior if isinstance(prior, Prior) else Denoiser(adapt(prior))
    return replace(method, latent=latent, star_fields=stars)


def _prior_name(method: Method) -> Any:
    if method.star_fields:
        return "stars" if method.star_fields.always else "auto"
    return _name(registry.PRIORS, method.latent)


def _latent_steps(method: Method, steps: int) -> Method | None:
    return _set(method, "latent.steps", steps) if isinstance(method.latent, Sparse) else None


def _varying(method: Method, on: bool) -> Method:
    if method.varying is None:
        return replace(method, varying=Variation(apply=True)) if on else method
    return replace(method, varying=replace(method.varying, apply=on))


def _exact(method: Method, on: bool) -> Method:
    method = constants.replaced(method, "schedule.from_blurred", on)
    return (on and _set(method, "kernel.optimizer.steps", EXACT_STEPS)) or method


_LAST_PASS = _named("last_pass", registry.LAST_PASSES, "adaptive")


def _last_pass(method: Method, value: Any) -> Method | None:
    """Set the last pass. Another than the method's own serves star fields too."""
    if not isinstance(value, str | LastPass):
        steps = _get(method, "last_pass.steps", ADMM.steps)
        value = ADMM(steps, denoiser=PluggedDenoiser(adapt(value)))
    written = _LAST_PASS.write(method, value)
    if written is None or written is method:
        return written
    return _set(written, "star_fields.last_pass", None) or written


def _last_steps(method: Method, steps: int) -> Method | None:
    if _get(method, "last_pass.steps") == steps:
        return method
    written = _set(method, "last_pass.steps", steps)
    return written and (_set(written, "star_fields.last_pass.steps", steps) or written)


# What a setting reads as under a method that has no place for it.
_ABSENT = {
    "components": MixtureKernel.components,
    "inner_steps": MixtureKernel.optimizer.steps,
    "initial_sigma": SingleScale.sigma,
    "coarsening": Pyramid.coarsening,
    "skip_finest": Pyramid.skip_finest,
    "starts": Pyramid.starts,
}
# In the order of writing: first what swaps parts, then their constants.
LINKS = {
    "kernel_size": Link(_size_name, _kernel_size),
    "kernel_model": Link(
        lambda m: "free" if isinstance(m.kernel, FreeKernel) else "mixture", _kernel_model
    ),
    "pyramid": Link(lambda m: isinstance(m.schedule, Pyramid), _pyramid),
    "prior": Link(_prior_name, _prior),
    "last_pass": Link(_LAST_PASS.read, _last_pass),
    "family": _named("kernel.family", registry.FAMILIES, "full"),
    "optimizer": _named("kernel.optimizer", registry.OPTIMIZERS, "lbfgs"),
    "cleanup": _named("kernel.cleanup", registry.CLEANUPS, "cut"),
    "search": _switch(Search(), "search"),
    "varying": Link(lambda m: bool(m.varying and m.varying.apply), _varying),
    "halo": _switch(Halo(), "kernel.halo"),
    "whiten": _switch(Whitening(), "energy.whitening", "energy.on_edges.whitening"),
    "kernel_weight": _penalty("ridge", Ridge),
    "covariance_weight": _penalty("covariance", Covariance),
    **{name: _constant(s.path, _ABSENT.get(name)) for name, s in SETTINGS.items() if s.path},
    "exact": Link(lambda m: m.schedule.from_blurred, _exact),
    "latent_steps": Link(
        lambda m: m.latent.steps if isinstance(m.latent, Sparse) else Sparse.steps, _latent_steps
    ),
    "last_steps": Link(lambda m: _get(m, "last_pass.steps", ADMM.steps), _last_steps),
    "noise": Link(lambda m: None, lambda m, noise: m),  # a fact of the images, and of no part
}
