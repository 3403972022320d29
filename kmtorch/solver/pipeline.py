"""From a batch of frames (B, T, C, H, W) to a `Result`: prepare, estimate, judge, restore."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import constants
from kmtorch.estimate.course import Step, Watch
from kmtorch.estimate.search import Hints, estimate
from kmtorch.judge.status import Status
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.prepare.observed import Observed, rows_of
from kmtorch.prepare.scene import Excerpt, Scene
from kmtorch.solver import fields
from kmtorch.solver.finishing import Case, finish
from kmtorch.solver.methods import Method, for_burst
from kmtorch.solver.result import Result, in_order, join
from kmtorch.solver.uncovering import groups, uncovered


class Given(NamedTuple):
    """What the caller knows of a batch, and wants to see of it."""

    noise: Tensor | None = None  # (B,), a standard deviation
    initial: Tensor | Mixture | None = None  # (B·T, h, h), or as many mixtures
    watch: Watch | None = None
    fixed_kernel: bool = False  # leave the kernel's dependence on the frames out of the gradient
    weight: Tensor | None = None  # (B, 1, 1, 1), the image prior's in the first round

    def rows(self, rows: Sequence[int], frames: int) -> "Given":
        noise, initial, watch, fixed_kernel, weight = self
        kernels: Any = [row * frames + frame for row in rows for frame in range(frames)]

        def renumbered(step: Step) -> object:
            assert watch is not None
            return watch(step._replace(images=tuple(rows[image] for image in step.images)))

        return Given(
            None if noise is None else noise[list(rows)],
            None if initial is None else initial[kernels],
            renumbered if watch else None,
            fixed_kernel,
            None if weight is None else weight[list(rows)],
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
    for images, bare, covered, corner in uncovered(frames, method.prepare, method.support.smallest):
        own = given.rows(images, frames.shape[1])
        found = list(_batches(_prepare(bare, method, own.noise), method, own))
        result = in_order([part for _, part in found], [row for rows, _ in found for row in rows])
        shape = frames.shape[-2], frames.shape[-1]
        field = result.field and tuple(field._within(*corner, shape) for field in result.field)
        results.append(replace(result, image=covered(result.image), field=field))
        order += images
    return in_order(results, order)


def _prepare(frames: Tensor, method: Method, noise: Tensor | None) -> _Prepared:
    stage = method.prepare
    frames, shifts = stage.register(frames)
    observed = stage.observe(frames, noise)
    unwarped = stage.unwarp(observed, shifts) if stage.unwarp else None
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
    method = for_burst(method, prepared.warped) if frames > 1 else method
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
            own, near = given.rows(rows, frames), rows_of(hints, places)
            result = _solve(same, scene, variant, size, near, own)
            other = support.instead(size, widest) if variant.search and guess is None else None
            if other and frames == 1:
                result = _surer(result, same, variant, other, near, own)
            yield rows, result


def _surer(
    first: Result, prepared: _Prepared, method: Method, size: int, hints: Hints, given: Given
) -> Result:
    """Photographs that `first` leaves in doubt are solved at `size` too, and the surer result stays."""
    level = method.judge.caution.level if method.judge.caution else 0
    doubtful = ((first.confidence < level) & (prepared.excerpt.sky.flatten() == 0)).tolist()
    reasons = Status.UNCERTAIN, Status.KERNEL_TRUNCATED
    rows = [row for row, status in enumerate(first.status) if doubtful[row] and status in reasons]
    if not rows:
        return first
    part = prepared.rows(rows)
    scene = method.prepare.region.scene(part.excerpt, size)
    second = _solve(part, scene, method, size, rows_of(hints, rows), given.rows(rows, 1))
    better, count = (second.confidence > first.confidence[rows]).tolist(), len(doubtful)
    # A search that failed ends in an impulse too, so that is no second opinion.
    wins = {
        row: count + place
        for place, row in enumerate(rows)
        if better[place] and second.status[place] != Status.SHARP
    }
    return join([first, second], [wins.get(row, row) for row in range(count)]) if wins else first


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


def _solve(
    prepared: _Prepared, scene: Scene, method: Method, size: int, hints: Hints, given: Given
) -> Result:
    search = method.search if given.initial is None and scene.frames.shape[1] == 1 else None
    loop = search.shortened(method) if search else method
    with torch.set_grad_enabled(torch.is_grad_enabled() and not given.fixed_kernel):
        scene = scene._replace(weight=given.weight)
        found = estimate(scene, loop, size, search, hints, given.initial, given.watch)
        if found.kernel.frames > 1 and not prepared.warped:
            found = found._replace(kernel=_at_mean_position(found.kernel, prepared.shifts))
        whole = found.kernel.whole.unflatten(0, (-1, found.kernel.frames))
    case = Case(prepared.observed, prepared.shifts, scene, found, method.judge.reader(scene, whole))
    if found.kernel.frames > 1 or not method.can_vary:
        return finish(case, method)
    if method.varying:
        return fields.with_fields(case, method, method.varying)
    return finish(case, method, varies=fields.suspected(case, loop))


def _at_mean_position(kernel: Kernel, shifts: Tensor) -> Kernel:
    """Whole-pixel `shifts` (B, T, 2) miss the frames' mean by a fraction, which the kernels take up."""
    down, right = shifts.to(kernel.state.dtype).mean(1).repeat_interleave(kernel.frames, 0).T
    return kernel.shifted(torch.stack([-right, down], 1))
