"""The first and the last stage alone, for a blur that is known."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.restore.problem import Blur
from kmtorch.solver.finishing import restored
from kmtorch.solver.methods import Method
from kmtorch.solver.uncovering import uncovered
from kmtorch.varying.patches import Cutting


def solve_known(
    frames: Tensor, kernel: Tensor, fields: list[Field] | None, method: Method, noise: Tensor | None
) -> Tensor:
    """`kernel` (B, 1, h, w) has unit sums. With `fields`, it is that at their centres."""
    image = None
    for rows, bare, covered, (top, left) in uncovered(
        frames, method.prepare, max(kernel.shape[-2:])
    ):
        shape = bare.shape[-2], bare.shape[-1]
        own = fields and [fields[row]._within(-top, -left, shape) for row in rows]
        blur = Blur(kernel[rows], fields=own)
        part = covered(_known(bare, blur, method, None if noise is None else noise[rows]))
        if len(rows) == len(frames):
            return part
        image = torch.empty_like(frames[:, 0]) if image is None else image
        image[rows] = part
    assert image is not None
    return image


def _known(frames: Tensor, blur: Blur, method: Method, noise: Tensor | None) -> Tensor:
    stage, size = method.prepare, max(blur.kernel.shape[-2:])
    observed = stage.observe(frames, noise)
    excerpt = stage.region.excerpt(
        observed, size, stage.survey, colour=False, measure=noise is None
    )
    scene = stage.region.scene(excerpt, size)
    if blur.fields:
        patches = Cutting()(observed, stage, size, scene)
        local = torch.cat(
            [on_grid(f.render(*patches.middles.T), size).to(frames) for f in blur.fields]
        )
        reading = patches.reading(method.judge.reader, local / ops.total(local))
    else:
        reading = method.judge.reader(scene, blur.kernel)
    image = restored(observed, blur, blur.kernel, reading, method)
    return frames[:, 0].where(observed.facts.flat[:, 0], image)
