"""A field as one more candidate. It is fitted on patches, and so cannot share the kernels' batch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.config.methods import Method
from kmtorch.estimate.plan import groups
from kmtorch.kernels.field import Field
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.restore.problem import Blur
from kmtorch.result import Result, in_order
from kmtorch.select.finishing import Solution, finish
from kmtorch.varying.patches import Patches
from kmtorch.varying.variation import FieldFit, Variation

LEAST_PATCHES = 4  # fewer cannot tell a field from the scene


def _has_room(prepared: Prepared, solution: Solution, variation: Variation) -> bool:
    *_, rows, columns = prepared.observation.frames.shape
    counts = variation.grid.counts((rows, columns), solution.kernel.shape[-1], not variation.apply)
    return math.prod(counts) >= LEAST_PATCHES


def _patches(
    prepared: Prepared, solution: Solution, method: Method, variation: Variation
) -> Patches:
    size, border = solution.kernel.shape[-1], method.schedule.border
    observation, quick = prepared.observation, not variation.apply
    return variation.grid(observation, method.prepare, size, border, solution.scene, quick)


def varies(
    prepared: Prepared, solution: Solution, method: Method, variation: Variation
) -> Tensor | None:
    """Which images' blur varies, (B,). Only photographs whose kernel is in doubt are tested."""
    if not _has_room(prepared, solution, variation):
        return None
    left = solution.evidence.unexplained.exp()[:, 0]
    doubtful = (left > variation.doubt) & (solution.scene.sky.flatten() == 0)
    if rows := [row for row, flag in enumerate(doubtful.tolist()) if flag]:
        index = torch.as_tensor(rows, device=doubtful.device)
        prepared, solution = rows_of(prepared, index), rows_of(solution, index)
        patches = _patches(prepared, solution, method, variation)
        doubtful[index] = variation.test(patches, method, method.judge, solution.kernel[:, 0])
    return doubtful


def restored_with_fields(
    prepared: Prepared, uniform: Solution, free: Tensor, method: Method, variation: Variation
) -> Result:
    """Every image gets a field. Where the data does not ask for one, that is the same everywhere.

    A field is a free mixture, so it starts from the loop's kernels `free`, and has to beat those.
    """
    if not _has_room(prepared, uniform, variation):
        return _everywhere(prepared, uniform, method)
    patches = _patches(prepared, uniform, method, variation)
    fit = variation.fit(patches, method, method.judge, free)
    results, order = [], []
    for wins, rows in groups(fit.wins.tolist()):
        own, solution = rows_of(prepared, rows), rows_of(uniform, rows)
        if wins:
            results.append(_varying(own, solution, method, rows_of(fit, rows)))
        else:
            results.append(_everywhere(own, solution, method))
        order += rows
    return in_order(results, order)


def _varying(prepared: Prepared, uniform: Solution, method: Method, fit: FieldFit) -> Result:
    _, nodes, evidence, history = fit
    *_, rows, columns = prepared.observation.frames.shape
    span = 0, 0, rows - 1, columns - 1
    fields = tuple(Field(nodes[row], (rows, columns), span) for row in range(len(history)))
    middle = nodes.halo.shape[1] // 2
    mixture = nodes[:, middle, middle : middle + 1]
    kernel, failed = mixture.render(), torch.zeros_like(uniform.failed)
    blur = Blur(kernel, fields=fields)
    solution = Solution(uniform.scene, blur, kernel, mixture, evidence, failed, history)
    return replace(finish(prepared, solution, method), field=fields)


def _everywhere(prepared: Prepared, solution: Solution, method: Method) -> Result:
    result = finish(prepared, solution, method)
    *_, rows, columns = prepared.observation.frames.shape
    assert result.mixture is not None
    nodes = (result.mixture[row : row + 1] for row in range(len(result.kernel)))
    return replace(result, field=tuple(Field(one, (rows, columns), (0, 0, 0, 0)) for one in nodes))
