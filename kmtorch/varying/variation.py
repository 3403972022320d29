"""Fit a field on patches, and ask whether the image bears it out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Weight
from kmtorch.estimate.candidate import Entrant
from kmtorch.estimate.coarse_to_fine import CoarseToFine
from kmtorch.estimate.loop import Loop
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import Gaussians, to_kernel
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.observe.scene import Scene
from kmtorch.ops.graphs import replayable
from kmtorch.select.evidence import Evidence
from kmtorch.select.score import Ranking
from kmtorch.select.verdict import Judge
from kmtorch.varying import poses
from kmtorch.varying.model import FieldKernel
from kmtorch.varying.patches import Patches, PatchGrid, places

NODES = 9  # along each side of a stored field, whose covariances are quadratic in between


class FieldFit(NamedTuple):
    lead: Tensor  # (B,): by which it scores higher than the uniform kernel, less the margin
    nodes: Mixture  # (B, NODES, NODES)
    evidence: Evidence
    history: Tensor


@dataclass(frozen=True)
class Variation:
    """The loop again, under a field, which then competes with the uniform kernel on the patches."""

    apply: bool = False  # restore with the field; otherwise a quick one only sets the status
    grid: PatchGrid = PatchGrid()
    margin: Weight = 0.75  # by which the field must win, over the root of the number of patches
    doubt: Weight = 0.2  # the quick field is for kernels that leave this share of the misfit

    def fit(self, patches: Patches, loop: Loop, judge: Judge, uniform: Tensor) -> FieldFit:
        """Fit each image's field, both from its `uniform` kernel (B, h, h) and afresh."""
        loop, model = self._for_field(patches, loop)
        count, size = len(patches.middles), uniform.shape[-1]

        def scores(scene: Scene, kernels: Tensor) -> Tensor:
            pooled, _ = _ranked(patches, judge, scene, kernels.unbind(1))
            return pooled.repeat_interleave(count, 0)

        run = CoarseToFine(patches.scene, loop, size, [Entrant(), Entrant("uniform", uniform)])
        # Two fields may differ only in their detail, so both are fitted to the end.
        run.advance([scale for scale in run.scales if loop.schedule.fits_on(scale)][-1])
        run.select(scores)
        kernel, _, history, *_ = run.finished()
        pooled, evidence = _ranked(patches, judge, patches.scene, [kernel.pixels, uniform])
        lead = (_lead(pooled, count) - self.margin) / count**0.5
        lead = lead.masked_fill(kernel.failed[::count], -torch.inf)
        nodes = _nodes(model.own(kernel.state), patches.shape, size)
        history = history.unflatten(0, (-1, count)).mean(1)
        return FieldFit(lead, nodes, Evidence(*(part[:, :1] for part in evidence)), history)

    @replayable
    def test(self, patches: Patches, loop: Loop, judge: Judge, uniform: Tensor) -> Tensor:
        """Return for which images (B,) a quick field beats both `uniform` and its own central kernel.

        The quick field starts from `uniform`, and gets half the rounds of one scale.
        """
        schedule = replace(loop.schedule, rounds=(loop.schedule.rounds + 1) // 2)
        loop, model = self._for_field(patches, replace(loop, schedule=schedule))
        run = CoarseToFine(patches.scene, loop, uniform.shape[-1], [Entrant("uniform", uniform)])
        run.advance(scale := loop.schedule.selection(run.scales))
        centre = poses.at(model.own(run.kernel.state), 0 * patches.places[:, :1])
        kernels = run.kernel.pixels, to_kernel(centre, scale.size)[:, 0], run.start.pixels
        pooled, _ = _ranked(patches, judge, patches.scene.zoomed(scale.zoom), kernels)
        # On a reduced copy the kernels differ by less, and so do their scores.
        return _lead(pooled, len(patches.middles)) > self.margin * scale.zoom

    def _for_field(self, patches: Patches, loop: Loop) -> tuple[Loop, FieldKernel]:
        assert isinstance(loop.kernel, MixtureKernel)
        family = loop.kernel.family if isinstance(loop.kernel.family, Full) else Full()
        model = FieldKernel(patches.places, loop.kernel, family)
        return replace(loop, kernel=model), model


def _lead(score: Tensor, patches: int) -> Tensor:
    """Return the first kernel's lead over the others, which counts for less on few patches."""
    return (score[:, 0] - score[:, 1:].amax(1)) * patches**0.5


def _ranked(
    patches: Patches, judge: Judge, scene: Scene, kernels: Sequence[Tensor]
) -> tuple[Tensor, Evidence]:
    """Return each image's scores and evidence, for kernels with a row for each patch or each image."""
    rows = len(patches.scene.frames)
    stacked = torch.stack([k.repeat_interleave(rows // len(k), 0) for k in kernels], 1)
    each = judge.evidence(scene, stacked[:, :, None])
    # A field is fitted on all patches at once, so their joint area counts.
    each = each._replace(freedom=each.freedom / len(patches.middles) ** 0.5)
    table = torch.stack(each, 1).nan_to_num(0, 0, 0)
    scores = judge.score(Ranking(stacked, scene, Evidence(*table.unbind(1))))
    return patches.pooled(scores), Evidence(*patches.pooled(table).unbind(1))


def _nodes(parameters: Tensor, shape: tuple[int, int], size: int) -> Mixture:
    """Return the mixtures at a field's nodes, from its parameters (B, N, 16)."""
    down, across = (
        torch.linspace(0, side - 1, NODES, device=parameters.device).to(parameters)
        for side in shape
    )
    heaviest_first = parameters[..., 0].argsort(dim=1, descending=True, stable=True)
    parameters = parameters.gather(1, heaviest_first[..., None].expand_as(parameters))
    local = poses.at(parameters, places(down[:, None], across, shape).view(1, -1, 2))
    log_mass, x, y, xx, xy, yy = Gaussians(*(part.unflatten(1, (NODES, NODES)) for part in local))
    halo, means = torch.zeros_like(x[..., 0]), torch.stack([x, y], -1)
    covariances = torch.stack([xx, xy, xy, yy], -1).unflatten(-1, (2, 2))
    sizes = torch.full_like(halo, size, dtype=torch.int64)
    return Mixture(log_mass.softmax(-1), means, covariances, halo, sizes, "full")
