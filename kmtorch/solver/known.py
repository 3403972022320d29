"""Observing and restoring alone, for a blur that is known."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.restore.problem import Blur
from kmtorch.solver.methods import Method
from kmtorch.varying.patches import PatchGrid


def solve_known(
    frames: Tensor,
    kernel: Tensor,
    fields: list[Field] | None,
    method: Method,
    noise: Tensor | None,
    decoded: Tensor | None,
) -> Tensor:
    """`kernel` (B, 1, h, w) has unit sums. With `fields`, it is that at their centres."""
    size, model = max(kernel.shape[-2:]), method.judge.evidence
    observation, roi, overlay, *_ = method.prepare.observe(frames, noise, size, False, decoded)
    scene = method.prepare.region.scene(roi, size)
    if fields:
        patches = PatchGrid()(observation, method.prepare, size, method.schedule.border, scene)
        local = torch.cat([on_grid(f.render(*patches.middles.T), size).to(frames) for f in fields])
        floor = patches.pooled(
            model.floor(patches.scene, (local / ops.total(local))[:, None, None])
        )
    else:
        floor = model.floor(scene, kernel[:, None])
    weights = method.restore.weight(observation.stats, kernel, floor, scene.variance)
    image = method.restore(observation, Blur(kernel, fields=fields), weights, method.last_pass)
    image = frames[:, 0].where(observation.stats.flat[:, 0], image)
    return overlay.over(image) if overlay else image
