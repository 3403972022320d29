"""From an estimate to a `Result`: the stages that judge and restore."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.estimate.search import Estimate
from kmtorch.evidence.reading import Reading
from kmtorch.judge.status import Status
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture, with_impulses
from kmtorch.prepare.observed import Observed, rows_of
from kmtorch.prepare.scene import Scene
from kmtorch.restore.problem import Blur
from kmtorch.solver.methods import Method
from kmtorch.solver.result import Result


class Case(NamedTuple):
    """A batch whose kernels have been found."""

    observed: Observed
    shifts: Tensor
    scene: Scene
    found: Estimate
    reading: Reading

    def rows(self, rows: list[int]) -> "Case":
        if len(rows) == len(self.shifts):
            return self
        kernel, part = self.found.kernel, rows_of(self, rows)
        own = [row * kernel.frames + frame for row in rows for frame in range(kernel.frames)]
        return part._replace(found=part.found._replace(kernel=kernel.rows(own)))


def restored(
    observed: Observed, blur: Blur, whole: Tensor, reading: Reading, method: Method
) -> Tensor:
    weights = method.restore.balance(observed.facts, whole, reading)
    return method.restore(observed, blur, weights, method.last_pass)


def finish(
    case: Case, method: Method, *, varies: Tensor | None = None, fields: list[Field] | None = None
) -> Result:
    """With `fields`, the estimate has a kernel for each patch, in place of one for each frame."""
    (frames, facts, *_), found = case.observed, case.found
    kernel, flat = found.kernel, facts.flat.flatten()
    varies = torch.zeros_like(flat) if varies is None else varies
    verdict = method.judge(case.scene, found, case.reading, flat, not method.latent.points, varies)

    if fields:
        mixture: Mixture | None = _at_centres(fields)
        assert mixture is not None
        whole = mixture.render()
        blur = Blur(whole, fields=fields)
    else:
        parts = kernel.pixels, kernel.halo[..., None], kernel.whole
        core, halo, whole = (part.unflatten(0, (-1, kernel.frames)) for part in parts)
        mixture, blur = method.kernel.mixture(kernel), Blur(core, halo, found.relaxation)
    if set(verdict.status) == {Status.SHARP} and not torch.is_grad_enabled():
        image = frames[:, 0]  # nothing of a restoration would be used
    else:
        image = restored(case.observed, blur, whole, case.reading, method)
    strength = verdict.strength[:, None, None, None]
    if any(status != Status.OK for status in verdict.status):
        seen = frames[:, 0] if frames.shape[1] == 1 else ops.median(frames, 1)
        partly = torch.lerp(seen, image, strength).where((strength > 0) & seen.isfinite(), seen)
        image = image.where(strength == 1, partly)

    impulse = on_grid(torch.ones_like(whole[..., :1, :1]), kernel.size)
    return Result(
        image=image,
        kernel=impulse.where(strength == 0, whole),
        mixture=with_impulses(mixture, verdict.strength == 0) if mixture else None,
        status=verdict.status,
        iterations=(~found.history[..., 0].isnan()).sum(1),
        history=found.history,
        noise=(facts.variance.sqrt() * facts.scale).flatten(),
        shifts=case.shifts,
        confidence=verdict.confidence,
    )


def _at_centres(fields: list[Field]) -> Mixture:
    """(B, 1)."""
    each = [f.mixture([[(f.shape[0] - 1) / 2]], (f.shape[1] - 1) / 2) for f in fields]
    names = [name for name, value in vars(each[0]).items() if isinstance(value, Tensor)]
    return Mixture(
        **{n: torch.cat([getattr(m, n) for m in each]) for n in names}, family=each[0].family
    )
