"""A field as one more candidate. It is fitted on patches, and so cannot share the kernels' batch."""

import math

import torch
from torch import Tensor

from kmtorch.config.methods import Method
from kmtorch.kernels.field import Field
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import Scene
from kmtorch.ops.graphs import evened
from kmtorch.select.evidence import Evidence
from kmtorch.select.solution import Solution
from kmtorch.varying.patches import Patches
from kmtorch.varying.variation import Variation

LEAST_PATCHES = 4  # fewer cannot tell a field from the scene


def wanted(method: Method) -> Variation | None:
    """Return the part that fits a field, if the method is to restore with one."""
    return method.varying if method.varying and method.varying.apply and method.can_vary else None


def patches_of(
    prepared: Prepared, scene: Scene, size: int, method: Method, variation: Variation
) -> Patches:
    """Cut the frames into patches for kernels of this `size`, with the noise of their `scene`."""
    border, quick = method.schedule.border, not variation.apply
    return variation.grid(prepared.observation, method.prepare, size, border, scene, quick)


def varies(
    prepared: Prepared, solution: Solution, method: Method, variation: Variation
) -> Tensor | None:
    """Return which images' blur varies, (B,). Only photographs whose kernel is in doubt are tested."""
    (*_, height, width), size = prepared.observation.frames.shape, solution.kernel.shape[-1]
    if math.prod(variation.grid.counts((height, width), size, True)) < LEAST_PATCHES:
        return None
    left = solution.evidence.unexplained.exp()[:, 0]
    doubtful = (left > variation.doubt) & (solution.scene.sky.flatten() == 0)
    if rows := [row for row, flag in enumerate(doubtful.tolist()) if flag]:
        index = torch.as_tensor(evened(rows, prepared.observation.frames), device=doubtful.device)
        prepared, solution = rows_of(prepared, index), rows_of(solution, index)
        patches = patches_of(prepared, solution.scene, size, method, variation)
        doubtful[index] = variation.test(patches, method, method.judge, solution.kernel[:, 0])
    return doubtful


def with_fields(
    patches: Patches, uniform: Solution, free: Tensor, method: Method, variation: Variation
) -> Solution:
    """Return the solution with a field for each image whose field beats its `uniform` kernel.

    A field is a free mixture, so it starts from the loop's kernels `free`, and has to beat those.
    """
    if len(patches.middles) < LEAST_PATCHES:
        return uniform
    lead, nodes, evidence, history = variation.fit(patches, method, method.judge, free)
    (rows, columns), middle = patches.shape, nodes.halo.shape[1] // 2
    span, wins = (0, 0, rows - 1, columns - 1), lead > 0
    fields = tuple(Field(nodes[row], (rows, columns), span) for row in range(len(lead)))
    central = nodes[:, middle, middle : middle + 1]
    kernel = central.render()

    def chosen(own: Tensor, other: Tensor) -> Tensor:
        return own.where(wins.view(-1, *[1] * (own.ndim - 1)), other)

    assert uniform.mixture is not None
    alike = history.shape == uniform.history.shape
    return uniform.with_rival("field", uniform.first, kernel[:, 0], lead)._replace(
        blur=uniform.blur._replace(fields=fields, varying=wins),
        kernel=chosen(kernel, uniform.kernel),
        mixture=central._mapped(chosen, uniform.mixture),
        evidence=Evidence(*map(chosen, evidence, uniform.evidence)),
        failed=uniform.failed & ~wins,
        history=chosen(history, uniform.history) if alike else history,
    )
