"""Where the pipeline meets blur that varies: fitting a field, or only suspecting one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.kernels.field import Field
from kmtorch.solver.finishing import Case, finish
from kmtorch.solver.methods import Method
from kmtorch.solver.result import Result, in_order
from kmtorch.solver.uncovering import groups
from kmtorch.varying.patches import Cutting
from kmtorch.varying.stage import Variation, fields

LEAST_PATCHES = 4  # fewer cannot tell a field from the scene


def _has_room(case: Case, cutting: Cutting) -> bool:
    shape = case.observed.frames.shape[-2], case.observed.frames.shape[-1]
    return math.prod(cutting.counts(shape, case.found.kernel.size)) >= LEAST_PATCHES


def suspected(case: Case, method: Method) -> Tensor | None:
    """Which images' blur varies, (B,)."""
    test, reading, size = method.judge.suspicion, case.reading, case.found.kernel.size
    if test is None or method.latent.points or not _has_room(case, test.cutting):
        return None
    doubtful = (reading.left > test.doubt) & (case.scene.sky.flatten() == 0)
    kinds = torch.where(doubtful, test.is_fine(case.found.kernel).long(), -1).tolist()
    for kind, rows in groups(kinds):
        if kind >= 0:
            part = case.rows(rows)
            patches = test.cutting(part.observed, method.prepare, size, part.scene)
            doubtful[rows] = test(patches, method, part.found.kernel, fine=bool(kind))
    return doubtful


def with_fields(case: Case, method: Method, variation: Variation) -> Result:
    """Every image gets a field. Where the data does not ask for one, that is the same everywhere."""
    if not _has_room(case, variation.cutting):
        return _uniform(case, method)
    results, order, size = [], [], case.found.kernel.size
    for afresh, images in groups(variation.afresh(case.reading).tolist()):
        part = case.rows(images)
        patches = variation.cutting(part.observed, method.prepare, size, part.scene)
        found, parameters, advantage = variation(patches, method, part.found.kernel, afresh)
        reading = patches.reading(method.judge.reader, found.kernel.pixels)
        found = found._replace(kernel=replace(found.kernel, frames=len(patches.middles)))
        for varies, rows in groups((advantage > variation.lead).tolist()):
            if varies:
                own = fields(parameters[rows], patches.shape, size)
                result = finish(
                    part._replace(found=found, reading=reading).rows(rows), method, fields=own
                )
                results.append(replace(result, field=tuple(own)))
            else:
                results.append(_uniform(part.rows(rows), method))
            order += [images[row] for row in rows]
    return in_order(results, order)


def _uniform(case: Case, method: Method) -> Result:
    result, (*_, rows, columns) = finish(case, method), case.observed.frames.shape
    assert result.mixture is not None
    nodes = (result.mixture[row : row + 1] for row in range(len(result.kernel)))
    return replace(result, field=tuple(Field(one, (rows, columns), (0, 0, 0, 0)) for one in nodes))
