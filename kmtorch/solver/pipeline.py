"""From a batch of frames (B, T, C, H, W) to a `Result`: prepare, estimate, judge, restore."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import constants
from kmtorch.estimate.course import Step, Watch
from kmtorch.estimate.search import Hints, estimate
from kmtorch.evidence.reading import Reading
from kmtorch.judge.status import Status
from kmtorch.kernels.mixture import Mixture, with_impulses
from kmtorch.prepare.observed import Observed, rows_of
from kmtorch.prepare.scene import Excerpt, Scene
from kmtorch.restore.problem import Blur
from kmtorch.solver.methods import Method, with_wings
from kmtorch.solver.result import Result, join
from kmtorch.solver.uncovering import groups, uncovered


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
    warped: bool

    def rows(self, rows: list[int]) -> "_Prepared":
        return self if len(rows) == len(self.shifts) else rows_of(self, rows)


def solve(frames: Tensor, method: Method, given: Given) -> Result:
    """Images with the same bars, method and kernel size are solved together."""
    results, order = [], []
    for images, bare, covered in uncovered(frames, method.prepare, method.support.smallest):
        own = given.rows(images, frames.shape[1])
        found = list(_batches(_prepare(bare, method, own.noise), method, own))
        result = _in_order([part for _, part in found], [row for rows, _ in found for row in rows])
        results.append(replace(result, image=covered(result.image)))
        order += images
    return _in_order(results, order)


def solve_known(frames: Tensor, kernel: Tensor, method: Method, noise: Tensor | None) -> Tensor:
    """The first and the last stage alone, with unit-sum kernels (B, 1, h, w)."""
    image = None
    for rows, bare, covered in uncovered(frames, method.prepare, max(kernel.shape[-2:])):
        part = covered(_known(bare, kernel[rows], method, None if noise is None else noise[rows]))
        if len(rows) == len(frames):
            return part
        image = torch.empty_like(frames[:, 0]) if image is None else image
        image[rows] = part
    assert image is not None
    return image


def _known(frames: Tensor, kernel: Tensor, method: Method, noise: Tensor | None) -> Tensor:
    stage, size = method.prepare, max(kernel.shape[-2:])
    observed = stage.observe(frames, noise)
    excerpt = stage.region.excerpt(
        observed, size, stage.survey, colour=False, measure=noise is None
    )
    reading = method.judge.reader(stage.region.scene(excerpt, size), kernel)
    image = _restore(observed, Blur(kernel), kernel, reading, method)
    return frames[:, 0].where(observed.facts.flat[:, 0], image)


def _in_order(results: list[Result], rows: list[int]) -> Result:
    return join(results, sorted(range(len(rows)), key=rows.__getitem__))


def _prepare(frames: Tensor, method: Method, noise: Tensor | None) -> _Prepared:
    stage = method.prepare
    frames, shifts = stage.register(frames)
    observed = stage.observe(frames, noise)
    unwarped = stage.unwarp(observed) if stage.unwarp else None
    observed = unwarped or observed
    size, colour = method.support.largest, method.latent.colour
    excerpt = stage.region.excerpt(
        observed, size, stage.survey, colour=colour, measure=noise is None
    )
    return _Prepared(observed, shifts, excerpt, unwarped is not None)


def _batches(
    prepared: _Prepared, method: Method, given: Given
) -> Iterator[tuple[list[int], Result]]:
    frames = prepared.observed.frames.shape[1]
    method = with_wings(method) if prepared.warped else method
    for variant, images in groups(_variants(prepared.excerpt, method)):
        part, hints, region = prepared.rows(images), Hints(), variant.prepare.region
        guess, support = given.rows(images, frames).initial, variant.support
        if variant.search and frames == 1:
            excerpt, hints = variant.search.at_night(part.excerpt)
            part = part._replace(excerpt=excerpt)
        widest = region.scene(part.excerpt, support.largest)
        sizes, hints = support.sizes(widest, variant.latent, variant.search, guess, hints)
        for size, places in groups(sizes):
            rows, same = [images[place] for place in places], part.rows(places)
            whole = same is part and size == support.largest
            scene = widest if whole else region.scene(same.excerpt, size)
            own = given.rows(rows, frames)
            yield rows, _solve(same, scene, variant, size, rows_of(hints, places), own)


def _variants(excerpt: Excerpt, method: Method) -> list[Method]:
    """Each image's method. A star field's kernel is its stars' image: it needs no search or halo."""
    if method.star_fields is None:
        return [method] * len(excerpt.frames)
    for_stars = replace(method, latent=method.star_fields.latent, search=None)
    for path, value in (("kernel.halo", None), ("schedule.starts.count", 1)):
        if constants.has(for_stars, path):
            for_stars = constants.replaced(for_stars, path, value)
    fields = method.star_fields(excerpt.frames.mean(1), excerpt.variance)
    return [
        for_stars if field else method for field in (fields & (excerpt.sky.flatten() > 0)).tolist()
    ]


def _restore(
    observed: Observed, blur: Blur, whole: Tensor, reading: Reading, method: Method
) -> Tensor:
    weights = method.restore.balance(observed.facts, whole, reading)
    return method.restore(observed, blur, weights, method.last_pass)


def _solve(
    prepared: _Prepared, scene: Scene, method: Method, size: int, hints: Hints, given: Given
) -> Result:
    frames, facts = prepared.observed.frames, prepared.observed.facts
    with torch.set_grad_enabled(torch.is_grad_enabled() and not given.fixed_kernel):
        found = estimate(scene, method, size, method.search, hints, given.initial, given.watch)
        kernel, history = found.kernel, found.history
        parts = kernel.pixels, kernel.halo[..., None], kernel.whole
        core, halo, whole = (part.unflatten(0, (-1, kernel.frames)) for part in parts)

    reading = method.judge.reader(scene, whole)
    verdict = method.judge(scene, found, reading, facts.flat.flatten(), not method.latent.points)

    image = _restore(prepared.observed, Blur(core, halo, found.relaxation), whole, reading, method)
    strength = verdict.strength[:, None, None, None]
    if any(status != Status.OK for status in verdict.status):
        seen = frames[:, 0] if kernel.frames == 1 else frames.nanmedian(1).values
        partly = torch.lerp(seen, image, strength).where((strength > 0) & seen.isfinite(), seen)
        image = image.where(strength == 1, partly)

    impulse, mixture = torch.zeros_like(core), method.kernel.mixture(kernel)
    impulse[..., size // 2, size // 2] = 1
    return Result(
        image=image,
        kernel=impulse.where(strength == 0, whole),
        mixture=with_impulses(mixture, verdict.strength == 0) if mixture else None,
        status=verdict.status,
        iterations=(~history[..., 0].isnan()).sum(1),
        history=history,
        noise=(facts.variance.sqrt() * facts.scale).flatten(),
        shifts=prepared.shifts,
        confidence=verdict.confidence,
    )
