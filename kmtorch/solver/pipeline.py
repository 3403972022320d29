"""From a batch of frames (B, T, C, H, W) to a `Result`: prepare, estimate, judge, restore."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kmtorch import constants
from kmtorch.estimate.climb import estimate
from kmtorch.estimate.course import Step, Watch
from kmtorch.kernels.mixture import Mixture, with_halo, with_impulses
from kmtorch.prepare.observed import Observed, rows_of
from kmtorch.prepare.scene import Excerpt, Scene
from kmtorch.restore.problem import Blur
from kmtorch.solver.methods import Method
from kmtorch.solver.result import Result, join

T = TypeVar("T")


class Given(NamedTuple):
    """What the caller knows of a batch, and wants to see of it."""

    noise: Tensor | None = None  # (B,), a standard deviation
    initial: Tensor | Mixture | None = None  # (B·T, h, h), or as many mixtures
    watch: Watch | None = None
    fixed_kernel: bool = False  # leave the kernel's dependence on the frames out of the gradient

    def rows(self, rows: Sequence[int], frames: int) -> "Given":
        noise, initial, watch, fixed_kernel = self
        kernels: Any = [row * frames + frame for row in rows for frame in range(frames)]

        def renumbered(step: Step) -> object:
            assert watch is not None
            return watch(step._replace(images=tuple(rows[image] for image in step.images)))

        return Given(
            None if noise is None else noise[list(rows)],
            None if initial is None else initial[kernels],
            renumbered if watch else None,
            fixed_kernel,
        )


class _Prepared(NamedTuple):
    observed: Observed
    shifts: Tensor
    excerpt: Excerpt

    def rows(self, rows: list[int]) -> "_Prepared":
        return self if len(rows) == len(self.shifts) else rows_of(self, rows)


def solve(frames: Tensor, method: Method, given: Given) -> Result:
    """Images that get the same method and kernel size are solved together."""
    prepared = _prepare(frames, method, given.noise)
    results, order = [], []
    for variant, images in _groups(_variants(prepared.excerpt, method)):
        part, region = prepared.rows(images), variant.prepare.region
        widest = region.scene(part.excerpt, variant.support.largest)
        guess = given.rows(images, frames.shape[1]).initial
        for size, places in _groups(variant.support.sizes(widest, variant.latent, guess)):
            rows, same = [images[place] for place in places], part.rows(places)
            whole = same is part and size == variant.support.largest
            scene = widest if whole else region.scene(same.excerpt, size)
            results.append(_solve(same, scene, variant, size, given.rows(rows, frames.shape[1])))
            order += rows
    return join(results, sorted(range(len(order)), key=order.__getitem__))


def solve_known(frames: Tensor, kernel: Tensor, method: Method, noise: Tensor | None) -> Tensor:
    """The first and the last stage alone, with unit-sum kernels (B, 1, h, w)."""
    observed = method.prepare.observe(frames, noise)
    image = method.restore(observed, Blur(kernel), method.last_pass)
    return frames[:, 0].where(observed.facts.flat[:, 0], image)


def _prepare(frames: Tensor, method: Method, noise: Tensor | None) -> _Prepared:
    stage = method.prepare
    frames, shifts = stage.register(frames)
    observed = stage.observe(frames, noise)
    size, colour = method.support.largest, method.latent.colour
    excerpt = stage.region.excerpt(
        observed, size, stage.survey, colour=colour, measure=noise is None
    )
    return _Prepared(observed, shifts, excerpt)


def _groups(choices: Sequence[T]) -> Iterator[tuple[T, list[int]]]:
    for first, choice in enumerate(choices):
        if choices.index(choice) == first:
            yield choice, [row for row, other in enumerate(choices) if other == choice]


def _variants(excerpt: Excerpt, method: Method) -> list[Method]:
    """Each image's method. A star field's kernel is its stars' image: it needs no search or halo."""
    if method.star_fields is None:
        return [method] * len(excerpt.frames)
    for_stars = replace(method, latent=method.star_fields.latent)
    for path, value in (("kernel.halo", None), ("schedule.starts.count", 1)):
        if constants.has(for_stars, path):
            for_stars = constants.replaced(for_stars, path, value)
    fields = method.star_fields(excerpt.frames.mean(1), excerpt.variance)
    return [
        for_stars if field else method for field in (fields & (excerpt.sky.flatten() > 0)).tolist()
    ]


def _solve(prepared: _Prepared, scene: Scene, method: Method, size: int, given: Given) -> Result:
    observed, count = prepared.observed, scene.frames.shape[1]
    with torch.set_grad_enabled(torch.is_grad_enabled() and not given.fixed_kernel):
        kernel, relaxation, history = estimate(scene, method, size, given.initial, given.watch)
        core, halo = kernel.pixels.view(-1, count, size, size), kernel.halo.view(-1, count, 1, 1)

    frames, facts = observed.frames, observed.facts
    status, unchanged = method.judge(scene, kernel, facts.flat.flatten(), not method.latent.points)

    image = method.restore(observed, Blur(core, halo, relaxation), method.last_pass)
    kept = unchanged[:, None, None, None]
    if unchanged.any():
        image = (frames[:, 0] if count == 1 else frames.nanmedian(1).values).where(kept, image)

    impulse, mixture = torch.zeros_like(core), method.kernel.mixture(kernel)
    impulse[..., size // 2, size // 2] = 1
    return Result(
        image=image,
        kernel=impulse.where(kept, with_halo(core, halo, size)),
        mixture=with_impulses(mixture, unchanged) if mixture else None,
        status=status,
        iterations=(~history[..., 0].isnan()).sum(1),
        history=history,
        noise=(facts.variance.sqrt() * facts.scale).flatten(),
        shifts=prepared.shifts,
    )
