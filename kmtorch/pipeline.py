"""The one way from frames (B, T, C, H, W) to a result: observe, estimate, select, restore.

A kernel that is known, or was found on many images, skips the middle two. The batch is split once,
into the images that have one plan.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method, for_shared
from kmtorch.estimate.candidate import Entrant
from kmtorch.estimate.channels import aligned, channel_kernels
from kmtorch.estimate.coarse_to_fine import Estimate, estimate
from kmtorch.estimate.iteration import Step, Watch
from kmtorch.estimate.plan import Plan, entrants, known_plans, plans, search_problem, suited
from kmtorch.estimate.search import Proposal
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture, with_impulses
from kmtorch.kernels.model import Kernel
from kmtorch.kernels.shapes import with_impulse
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import Scene
from kmtorch.ops.graphs import evened, replayable
from kmtorch.ops.grouping import groups
from kmtorch.restore.problem import Blur
from kmtorch.result import Result, join
from kmtorch.select.finalists import best_of
from kmtorch.select.solution import Solution
from kmtorch.select.status import Status
from kmtorch.select.trace import NO_BLUR, Comparison, Record, Trace
from kmtorch.select.verdict import Verdict
from kmtorch.shared.blur import SharedBlur
from kmtorch.stars.solution import measure_stars
from kmtorch.varying.patches import PatchGrid
from kmtorch.varying.solution import patches_of, varies, wanted, with_fields


class Given(NamedTuple):
    """What the caller knows of a batch, and wants to see of it."""

    noise: Tensor | None = None  # (B,), a standard deviation
    initial: Tensor | Mixture | None = None  # (B·T, h, h), or as many mixtures
    watch: Watch | None = None
    fixed_kernel: bool = False  # leave the kernel's dependence on the frames out of the gradient
    weight: Tensor | None = None  # (B, 1, 1, 1), the image prior's in the first round
    known: Blur | None = None  # its kernels are (B, 1, h, w) or (B, 1, C, h, w), with unit sums
    probe: Entrant | None = None  # what measuring the grid's size has found
    shared: SharedBlur | None = None
    filled: Tensor | None = None  # in the frames' shape: true on the gaps that a layer has filled

    def rows(self, rows: Sequence[int], frames: int) -> "Given":
        """Return what is given of these images, which have so many `frames` each."""
        initial, watch, known = self.initial, self.watch, self.known
        kernels: Any = [row * frames + frame for row in rows for frame in range(frames)]

        def renumbered(step: Step) -> object:
            assert watch is not None
            return watch(step._replace(images=tuple(rows[image] for image in step.images)))

        if known and known.fields:
            known = known._replace(fields=[known.fields[row] for row in rows])
        each = rows_of(self._replace(initial=None, known=known, shared=None), rows)
        return each._replace(
            initial=None if initial is None else initial[kernels],
            watch=renumbered if watch else None,
            shared=self.shared,
        )


class _Group(NamedTuple):
    """The images of a batch that share a plan."""

    rows: list[int]  # the last may be repeated
    prepared: Prepared
    plan: Plan
    given: Given


def solve(frames: Tensor, method: Method, given: Given) -> Result:
    """Estimate the blur of each image and remove it. `method.linear` says if the frames were decoded."""
    parts, order = [], list[int]()
    for group in _observe(frames, method, given):
        parts.append(_result(group, *_find(group)))
        order += group.rows
    places = {row: place for place, row in enumerate(order)}
    return join(parts, [places[row] for row in range(len(frames))])


def solve_images(frames: Tensor, method: Method, given: Given) -> Tensor:
    """Return only the images (B, C, H, W), for a known blur too. No status is waited for."""
    images = torch.empty_like(frames[:, 0])
    for group in _observe(frames, method, given):
        if (known := group.given.known) is None:
            solution, verdict = _find(group)
            own = _restore(group, solution, verdict)
        else:
            own = group.prepared.with_overlay(_deconvolved(group, known))
        if len(set(group.rows)) == len(images):
            return own
        images[group.rows] = own
    return images


def measure(prepared: Prepared, method: Method, given: Given) -> list[tuple[Solution, Verdict]]:
    """Return each image's blur and the verdict on it, without restoring any."""
    found = {}
    for group in _split(prepared, method, given):
        solution, verdict = _find(group)
        for place, row in enumerate(group.rows):
            index = verdict.codes.new_full((1,), place)
            found[row] = solution.rows(index), rows_of(verdict, index)
    return [found[row] for row in range(len(found))]


def _observe(frames: Tensor, method: Method, given: Given) -> Iterator[_Group]:
    """Measure the batch, and split it by plan."""
    known = given.known
    size = max(known.kernel.shape[-2:]) if known else method.support.largest
    colour = method.latent.colour and not known
    decoded = method.linear is True
    prepared = method.prepare.observe(frames, given.noise, size, colour, decoded, given.filled)
    return _split(prepared, method, given)


def _split(prepared: Prepared, method: Method, given: Given) -> Iterator[_Group]:
    frames, shared = prepared.observation.frames, given.shared
    members = shared.memberships(prepared) if shared else []
    if given.known:
        each = known_plans(prepared, method, given.known.kernel.flatten(1, -3).mean(1))
    elif not (members and all(member.shares for member in members)):
        each, probe = plans(prepared, method, given.initial)
        given = given._replace(probe=probe if method.search else None)
    if shared:
        kernels = shared.found and shared.found[0].first.expand(len(frames), -1, -1)
        common = [] if kernels is None else known_plans(prepared, for_shared(method), kernels)
        each = [
            (common if shares else each)[row]._replace(shares=shares, fault=fault)
            for row, (shares, fault) in enumerate(members)
        ]
    for plan, rows in groups(each):
        if len(rows) == len(frames):
            yield _Group(rows, prepared, plan, given)
        else:
            rows = rows if given.watch or given.known else evened(rows, frames)
            yield _Group(rows, rows_of(prepared, rows), plan, given.rows(rows, frames.shape[1]))


def _find(group: _Group) -> tuple[Solution, Verdict]:
    """Estimate the kernels, select among the candidates, and judge the winner."""
    rows, prepared, (method, size, shown, star_field, *_), given = group
    if given.shared and group.plan.shares:
        return given.shared.for_images(len(rows))
    if star_field:
        return measure_stars(prepared, method, size, given.watch)
    scene = method.prepare.region.scene(prepared.roi, size)._replace(weight=given.weight)
    colour = None
    if method.per_channel:
        colour = aligned(method.prepare.in_colour(prepared.observation, size), size)
        scene = colour.like(scene)
    group = group._replace(plan=group.plan._replace(method=suited(method, scene, size)))
    with torch.set_grad_enabled(torch.is_grad_enabled() and not given.fixed_kernel):
        shifts = None if prepared.warped else prepared.shifts
        solution, free = _solution(scene, group.plan, given, shifts)
        if colour:
            ranking = method.judge.against_no_blur(scene, solution.first, solution.evidence)
            scores = method.judge.score(ranking)
            sharp = (scores[:, 1] > scores[:, 0]) & method.judge.keep_sharp
            each, lead = channel_kernels(colour, solution.selected, sharp, method.judge.scores)
            own = solution.with_channels(each.on_grid(shown))
            solution = own.with_rival("per channel", solution.first, own.first, lead)
    variation, varying = method.varying, None
    if variation and method.can_vary and free.frames == 1:
        if variation.apply:
            patches = patches_of(prepared, scene, shown, method, variation)
            solution = with_fields(patches, solution, free.on_grid(shown).whole, method, variation)
        else:
            varying = varies(prepared, solution, method, variation)
    return solution, solution.verdict(prepared, method, varying)


@replayable
def _solution(
    scene: Scene, plan: Plan, given: Given, shifts: Tensor | None
) -> tuple[Solution, Kernel]:
    """Return the best kernels and the loop's own. The frames were moved by `shifts`, or warped."""
    found, proposals = _estimate(scene, plan, given, shifts)
    return _select(scene, found, proposals, plan), found.kernel


def _estimate(
    scene: Scene, plan: Plan, given: Given, shifts: Tensor | None
) -> tuple[Estimate, list[Proposal] | None]:
    """Run the loop. Also return what the candidates proposed for it, if there was a search."""
    method, size, shown, *_ = plan
    if method._unrolling:
        return method._unrolling(scene, method, size, given.initial), None
    listed, proposals = [Entrant("initial", given.initial)], None
    if given.initial is None:
        listed, proposals = entrants(scene, method, size)
        listed += [given.probe] if given.probe and shown > method.support.size else []
    found = estimate(scene, method, size, listed, method.judge.scores, given.watch)
    if (frames := found.kernel.frames) > 1 and shifts is not None:
        # Whole-pixel shifts miss the frames' mean position by a fraction, which the kernels take up.
        down, right = shifts.to(scene.frames.dtype).mean(1).repeat_interleave(frames, 0).T
        found = found._replace(kernel=found.kernel.shifted(torch.stack([-right, down], 1)))
    return found, proposals if frames == 1 else None


def _select(
    scene: Scene, found: Estimate, proposals: list[Proposal] | None, plan: Plan
) -> Solution:
    """Rank the loop's kernel against the candidates that compete as they are."""
    (method, size, shown, *_), search, evidence = plan, plan.method.search, None
    if search and proposals is not None and method.draws_any_kernel:
        proposals = search.after(search_problem(scene, method, size), found.kernel, proposals)
        best, evidence, ranked = best_of(found.kernel, proposals, scene, method.judge, search)
        found = found._replace(kernel=best, comparisons=(*found.comparisons, ranked))
    return Solution.of(scene, found, method, shown, evidence)


def _restore(group: _Group, solution: Solution, verdict: Verdict, blend: bool = True) -> Tensor:
    """Run the last pass, and return the verdict's share of its change, or without `blend` all."""
    method, observation, blur = group.plan.method, group.prepared.observation, solution.blur
    error = 0 if group.plan.shares else method.restore.edge_error
    offset = error * (1 - verdict.confidence).square().view(-1, 1, 1, 1) if error else None
    if group.plan.apart or group.plan.shares:
        image = _deconvolved(group, blur, offset)
    else:
        floor, variance = solution.evidence.floor, solution.scene.variance
        weights = method.restore.weight(observation.stats, solution.kernel, floor, variance)
        image = method.restore(observation, blur, weights._replace(offset=offset), method.last_pass)
    if blend:
        frames, share = observation.frames, verdict.strength[:, None, None, None]
        seen = frames[:, 0] if frames.shape[1] == 1 else ops.median(frames, 1)
        partly = torch.lerp(seen, image, share).where((share > 0) & seen.isfinite(), seen)
        image = image.where(share == 1, partly)
    return group.prepared.with_overlay(image)


def _deconvolved(group: _Group, blur: Blur, offset: Tensor | None = None) -> Tensor:
    """Run the last pass under a blur that is given, weighed by how well that fits the spectrum."""
    _, prepared, (method, size, _, _, apart, *_), given = group
    shape = prepared.observation.frames[:, 0].shape
    if apart:
        prepared = method.prepare.each_band(prepared, given.noise, size)
        blur = blur.for_each_band(shape[1])
        offset = None if offset is None else offset.repeat_interleave(shape[1], 0)
    observation, evidence = prepared.observation, method.judge.evidence
    scene = method.prepare.region.scene(prepared.roi, size)
    if blur.fields:
        patches = PatchGrid()(observation, method.prepare, size, method.schedule.border, scene)
        local = torch.cat([on_grid(f.render(*patches.middles.T), size) for f in blur.fields])
        local = local.to(blur.kernel)
        floor = patches.pooled(
            evidence.floor(patches.scene, (local / ops.total(local))[:, None, None])
        )
    else:
        kernel = blur.kernel.mean(2) if blur.kernel.ndim == 5 else blur.kernel
        floor = evidence.floor(scene, kernel[:, None])
    weights = method.restore.weight(observation.stats, blur.kernel, floor, scene.variance)
    image = method.restore(observation, blur, weights._replace(offset=offset), method.last_pass)
    return observation.frames[:, 0].where(observation.stats.flat[:, 0], image).reshape(shape)


def _result(group: _Group, solution: Solution, verdict: Verdict) -> Result:
    """Restore the images, and return them with their kernels, statuses and traces."""
    _, prepared, (method, size, _, star_field, apart, shares, fault), _ = group
    (frames, stats, *_), kernel, status = prepared.observation, solution.kernel, verdict.status
    if set(status) == {Status.SHARP} and frames.shape[1] == 1 and not torch.is_grad_enabled():
        image = prepared.with_overlay(frames[:, 0].clone())  # nothing of a restoration is used
    else:
        image = _restore(group, solution, verdict, set(status) != {Status.OK})
    unchanged, noise = verdict.strength == 0, (stats.variance.sqrt() * stats.scale).flatten()
    impulse = on_grid(torch.ones_like(kernel[..., :1, :1]), kernel.shape[-1])
    mixture = solution.mixture and with_impulses(solution.mixture, unchanged)
    last = Comparison((NO_BLUR,), with_impulse(solution.first[:, None]), verdict.scores)
    record = Record(
        noise=noise.detach(),
        mask=prepared.observation.picture_of_mask(),
        linear=stats.decoded,
        sky=stats.sky.flatten(),
        night=stats.night.flatten(),
        apart=apart,
        warped=prepared.warped,
        size=size,
        comparisons=(*solution.comparisons, last),
        stop=solution.stop,
        failed=solution.failed,
        strength=verdict.strength,
        ignored=method._idle_on_stars if star_field else {},
        shared=shares,
        left_out=fault,
    )
    return Result(
        image=image,
        kernel=impulse.where(unchanged.view(-1, *[1] * (kernel.ndim - 1)), kernel),
        mixture=mixture,
        status=status,
        iterations=(~solution.history[..., 0].isnan()).sum(1),
        history=solution.history,
        noise=noise,
        shifts=prepared.shifts,
        confidence=verdict.confidence,
        field=_fields(group, solution.blur, mixture),
        trace=tuple(Trace(record, row) for row in range(len(image))),
    )


def _fields(group: _Group, blur: Blur, mixture: Mixture | None) -> tuple[Field, ...] | None:
    """Return a field for every image if those were asked for. It may be the same everywhere."""
    method, (count, frames, _, *shape) = group.plan.method, group.prepared.observation.frames.shape
    if not (wanted(method) and mixture) or frames > 1:
        return None
    fields, sides = blur.fields or (), (shape[0], shape[1])
    used = [bool(fields)] * count if blur.varying is None else blur.varying.tolist()
    return tuple(
        fields[row] if used[row] else Field(mixture[row : row + 1], sides, (0, 0, 0, 0))
        for row in range(count)
    )
