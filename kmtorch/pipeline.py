"""From a batch of frames (B, T, C, H, W) to a `Result`: observe, plan, estimate, select, restore."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch.config.methods import Method
from kmtorch.estimate.candidate import Candidate
from kmtorch.estimate.channels import aligned, channel_kernels
from kmtorch.estimate.coarse_to_fine import estimate
from kmtorch.estimate.iteration import Step, Watch
from kmtorch.estimate.plan import Plan, candidates, context, groups, plans
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.result import Result, in_order
from kmtorch.select.finalists import finalists
from kmtorch.select.finishing import finish, uniform_solution, with_channels
from kmtorch.stars.solution import solve_star_field
from kmtorch.varying.solution import restored_with_fields, varies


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


def solve(frames: Tensor, method: Method, given: Given, decoded: Tensor | None = None) -> Result:
    size, colour = method.support.largest, method.latent.colour
    prepared = method.prepare.observe(frames, given.noise, size, colour, decoded)
    parts, count = method.star_fields, len(frames)
    stars = parts.found(prepared.observation, method.support.size) if parts else [False] * count
    results, order = [], []
    for kind, rows in groups(stars):
        if kind:
            for row in rows:
                watch = given.rows([row], frames.shape[1]).watch
                results.append(solve_star_field(rows_of(prepared, [row]), method, watch))
        elif len(rows) == count:
            results.append(_solve_all(prepared, method, given))
        else:
            own = given.rows(rows, frames.shape[1])
            results.append(_solve_all(rows_of(prepared, rows), method, own))
        order += rows
    result = in_order(results, order)
    return (
        replace(result, image=prepared.overlay.over(result.image)) if prepared.overlay else result
    )


def _solve_all(prepared: Prepared, method: Method, given: Given) -> Result:
    frames, (each, probe) = prepared.observation.frames, plans(prepared, method, given.initial)
    results, order = [], []
    for plan, rows in groups(each):
        if len(rows) == len(frames):
            results.append(_solve(prepared, plan, given, probe))
        else:
            own = given.rows(rows, frames.shape[1])
            results.append(
                _solve(rows_of(prepared, rows), plan, own, probe and rows_of(probe, rows))
            )
        order += rows
    return in_order(results, order)


def _solve(prepared: Prepared, plan: Plan, given: Given, probe: Candidate | None) -> Result:
    method, size, shown = plan
    scene = method.prepare.region.scene(prepared.roi, size)._replace(weight=given.weight)
    colour = None
    if method.per_channel:
        colour = aligned(method.prepare.in_colour(prepared.observation, size), size)
        scene = colour.like(scene)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not given.fixed_kernel):
        search, listed = None, [Candidate(given.initial)]  # a user's kernel is the only one
        if given.initial is None:
            search = context(scene, method, size)
            listed = candidates(search, method, scene.frames.shape[1], probe)
        found = estimate(scene, method, size, listed, method.judge.scores, given.watch)
        if found.kernel.frames > 1 and not prepared.warped:
            found = found._replace(kernel=_at_mean_position(found.kernel, prepared.shifts))
        free, evidence = found.kernel, None
        if method.search and (models := finalists(search, free, method)):
            kernel, evidence = models.averaged(method.judge.score, method.search.margin)
            found = found._replace(kernel=kernel)
        solution = uniform_solution(scene, found, method, evidence, shown)
        if colour:
            each = channel_kernels(
                colour, found.kernel, method.judge.sharp(scene, solution.evidence)
            )
            solution = with_channels(solution, each.on_grid(shown), method)
    variation = method.varying if method.can_vary and found.kernel.frames == 1 else None
    if variation and variation.apply:
        return restored_with_fields(
            prepared, solution, free.on_grid(shown).whole, method, variation
        )
    flags = varies(prepared, solution, method, variation) if variation else None
    return finish(prepared, solution, method, flags)


def _at_mean_position(kernel: Kernel, shifts: Tensor) -> Kernel:
    """Whole-pixel `shifts` (B, T, 2) miss the frames' mean by a fraction, which the kernels take up."""
    down, right = shifts.to(kernel.state.dtype).mean(1).repeat_interleave(kernel.frames, 0).T
    return kernel.shifted(torch.stack([-right, down], 1))
