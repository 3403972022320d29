"""From the selected blur to a `Result`: the verdict, and the one restoration."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method
from kmtorch.estimate.coarse_to_fine import Estimate
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture, with_impulses
from kmtorch.kernels.model import Kernel
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import Scene
from kmtorch.restore.problem import Blur
from kmtorch.result import Result
from kmtorch.select.evidence import Evidence
from kmtorch.select.status import Status
from kmtorch.select.verdict import Flags, Verdict

ALIKE = 0.35  # of their norm: channels whose kernels differ by less show no fringes


class Solution(NamedTuple):
    """The blur that was selected for each image of a batch."""

    scene: Scene
    blur: Blur
    kernel: Tensor  # (B, T, h, h), with the part of the halo that falls on the grid
    mixture: Mixture | None
    evidence: Evidence
    failed: Tensor  # (B,): the last fit met non-finite values
    history: Tensor


def uniform_solution(
    scene: Scene,
    found: Estimate,
    method: Method,
    evidence: Evidence | None = None,
    size: int | None = None,
) -> Solution:
    """`evidence` is the kernel's, if that is known already. `size` is that of a larger grid for it."""
    frames = found.kernel.frames
    evidence = evidence or method.judge.evidence(
        scene, found.kernel.whole.unflatten(0, (-1, 1, frames))
    )
    kernel = found.kernel.on_grid(size or found.kernel.size)
    parts = kernel.pixels, kernel.halo[..., None], kernel.whole, kernel.failed
    core, halo, whole, failed = (part.unflatten(0, (-1, frames)) for part in parts)
    blur, mixture = Blur(core, halo, found.relaxation), method.kernel.mixture(kernel)
    return Solution(scene, blur, whole, mixture, evidence, failed.any(1), found.history)


def with_channels(solution: Solution, kernel: Kernel, method: Method) -> Solution:
    """`kernel` has a row for each image, frame and channel."""
    lead = (*solution.kernel.shape[:2], -1)
    core, halo, whole = (
        part.unflatten(0, lead) for part in (kernel.pixels, kernel.halo[..., None], kernel.whole)
    )
    mixture = method.kernel.mixture(kernel)
    blur = solution.blur._replace(kernel=core, halo=halo)
    return solution._replace(
        blur=blur, kernel=whole, mixture=mixture and mixture._shaped(*halo.shape[:3])
    )


def judged(
    prepared: Prepared, solution: Solution, method: Method, varies: Tensor | None = None
) -> Verdict:
    """`varies` (B,) marks the images whose one kernel is not enough."""
    flat = prepared.observation.stats.flat.flatten()
    fringed = torch.zeros_like(flat)
    varies = fringed if varies is None else varies
    if (kernel := solution.kernel).ndim == 5:
        mean = kernel.mean(2, keepdim=True)
        spread = ops.total((kernel - mean).square()) / ops.total(mean.square())
        fringed = spread.flatten(1).amax(1) > ALIKE**2
    flags = Flags(flat, solution.failed, varies, fringed)
    return method.judge(solution.scene, solution.evidence, flags, kernel.shape[-1])


def finish(
    prepared: Prepared, solution: Solution, method: Method, varies: Tensor | None = None
) -> Result:
    return restored(prepared, solution, method, judged(prepared, solution, method, varies))


def restoration(
    prepared: Prepared, solution: Solution, method: Method, strength: Tensor | None
) -> Tensor:
    """The images, of which only the share `strength` (B,) is restored."""
    (frames, stats, *_), (scene, blur, kernel, *_) = prepared.observation, solution
    weights = method.restore.weight(stats, kernel, solution.evidence.floor, scene.variance)
    image = method.restore(prepared.observation, blur, weights, method.last_pass)
    if strength is None:
        return image
    share, seen = (
        strength[:, None, None, None],
        frames[:, 0] if frames.shape[1] == 1 else ops.median(frames, 1),
    )
    partly = torch.lerp(seen, image, share).where((share > 0) & seen.isfinite(), seen)
    return image.where(share == 1, partly)


def restored(prepared: Prepared, solution: Solution, method: Method, verdict: Verdict) -> Result:
    (frames, stats, *_), (_, _, kernel, mixture, *_) = prepared.observation, solution
    status, strength = verdict.status, verdict.strength
    if set(status) == {Status.SHARP} and frames.shape[1] == 1 and not torch.is_grad_enabled():
        image = frames[:, 0].clone()  # nothing of a restoration would be used
    else:
        image = restoration(
            prepared, solution, method, None if set(status) == {Status.OK} else strength
        )
    impulse = on_grid(torch.ones_like(kernel[..., :1, :1]), kernel.shape[-1])
    return Result(
        image=image,
        kernel=impulse.where(strength.view(-1, *[1] * (kernel.ndim - 1)) == 0, kernel),
        mixture=with_impulses(mixture, verdict.strength == 0) if mixture else None,
        status=status,
        iterations=(~solution.history[..., 0].isnan()).sum(1),
        history=solution.history,
        noise=(stats.variance.sqrt() * stats.scale).flatten(),
        shifts=prepared.shifts,
        confidence=verdict.confidence,
    )
