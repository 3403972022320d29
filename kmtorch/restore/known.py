"""Observing and restoring alone, for a blur that is known."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import constants
from kmtorch.config.methods import Method
from kmtorch.estimate.plan import groups
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.restore.problem import Blur
from kmtorch.varying.patches import PatchGrid


def solve_known(
    frames: Tensor,
    kernel: Tensor,
    fields: list[Field] | None,
    method: Method,
    noise: Tensor | None,
    decoded: Tensor | None,
) -> Tensor:
    """`kernel` (B, 1 or C, h, w) has unit sums. With `fields`, it is that at their centres."""
    size = max(kernel.shape[-2:])
    prepared = method.prepare.observe(frames, noise, size, False, decoded)
    parts, image = method.star_fields, torch.empty_like(frames[:, 0])
    stars = parts.found(prepared.observation, kernel.mean(1)) if parts else [False] * len(frames)
    if kernel.shape[1] > 1:  # known kernels leave no fringes
        kernel, method = kernel[:, None], constants.replaced(method, "restore.fringes", None)
    for kind, rows in groups(stars):
        own = method.for_stars if kind else method
        if len(rows) == len(frames):
            image = _restored(prepared, Blur(kernel, fields=fields), own)
        else:
            blur = Blur(kernel[rows], fields=fields and [fields[row] for row in rows])
            image[rows] = _restored(rows_of(prepared, rows), blur, own)
    image = frames[:, 0].where(prepared.observation.stats.flat[:, 0], image)
    return prepared.overlay.over(image) if prepared.overlay else image


def _restored(prepared: Prepared, blur: Blur, method: Method) -> Tensor:
    (observation, roi, *_), kernel, fields = prepared, blur.kernel, blur.fields
    size, model = max(kernel.shape[-2:]), method.judge.evidence
    scene = method.prepare.region.scene(roi, size)
    if fields:
        patches = PatchGrid()(observation, method.prepare, size, method.schedule.border, scene)
        local = torch.cat([on_grid(f.render(*patches.middles.T), size).to(kernel) for f in fields])
        floor = patches.pooled(
            model.floor(patches.scene, (local / ops.total(local))[:, None, None])
        )
    else:
        floor = model.floor(scene, kernel.flatten(1, -3).mean(1)[:, None, None])
    weights = method.restore.weight(observation.stats, kernel, floor, scene.variance)
    return method.restore(observation, blur, weights, method.last_pass)
