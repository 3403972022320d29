"""Fit a field on patches, and ask whether the image bears it out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import constants
from kmtorch.constants import Count, Share, Steps, Weight
from kmtorch.estimate.climb import Climb
from kmtorch.estimate.level import Rung
from kmtorch.estimate.loop import Loop
from kmtorch.estimate.search import Estimate
from kmtorch.evidence.criterion import Criterion, evidence
from kmtorch.evidence.reading import Reading
from kmtorch.kernels.field import Field
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import Gaussians, to_kernel
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.kernels.shapes import core_light
from kmtorch.varying import poses
from kmtorch.varying.model import FieldKernel, Freedom
from kmtorch.varying.patches import Cutting, Patches, places

NODES = 9  # along each side of a stored field, whose covariances are quadratic in between
# The search's other terms favour a small kernel, which is what a blur that varies averages to.
PLAIN = Criterion(mimicry_weight=0, rim_weight=0)


class Fitted(NamedTuple):
    found: Estimate  # its kernel has a row for each patch
    parameters: Tensor  # (B, N, 16)
    advantage: Tensor  # (B,), over the uniform kernel, by the criterion


def _climb(patches: Patches, loop: Loop, freedom: Freedom) -> tuple[Climb, FieldKernel]:
    assert isinstance(loop.kernel, MixtureKernel)
    family = loop.kernel.family if isinstance(loop.kernel.family, Full) else Full()
    model = FieldKernel(patches.places, loop.kernel, family, freedom)
    return Climb(patches.scene, replace(loop, kernel=model)), model


def _costs(patches: Patches, rung: Rung, criterion: Criterion, kernels: list[Tensor]) -> Tensor:
    """(B, n), for kernels that have a row for each patch or for each image."""
    rows, data = len(patches.scene.frames), evidence(patches.scene.zoomed(rung.zoom), rung.size)
    stacked = torch.stack([k.repeat_interleave(rows // len(k), 0) for k in kernels], 1)
    return patches.pooled(criterion(data, stacked).nan_to_num(0, 1e3))


@dataclass(frozen=True)
class Variation:
    """The loop again, under a field. The uniform kernel stays unless the field beats it by `lead`."""

    cutting: Cutting = Cutting()
    freedom: Freedom = Freedom()
    criterion: Criterion = PLAIN
    lead: float = 0.12
    # A uniform kernel that leaves less of the spectrum's misfit is nearly right, and the field
    # starts from it, on the last `levels`. Otherwise it starts afresh.
    doubt: Weight = 0.2
    levels: Count = 2

    def afresh(self, reading: Reading) -> Tensor:
        return reading.left > self.doubt

    def __call__(self, patches: Patches, loop: Loop, uniform: Kernel, afresh: bool) -> Fitted:
        (climb, model), rungs = (
            _climb(patches, loop, self.freedom),
            loop.schedule.rungs(uniform.size),
        )
        if afresh:
            kernel = climb.through(rungs, climb.first(rungs[0]))
        else:
            last = rungs[-self.levels :]
            kernel = climb.through(last, climb.imitation(last[0], uniform.pixels, 1.0))
        kernel, count = loop.schedule.finished(kernel), len(patches.middles)
        cost = _costs(patches, rungs[-1], self.criterion, [uniform.whole, kernel.pixels])
        advantage = (cost[:, 0] - cost[:, 1]).masked_fill(kernel.failed[::count], -1)
        history = torch.stack(climb.course.history, 1).unflatten(0, (-1, count)).mean(1)
        relaxation = climb.course.weight[::count] / loop.latent.weight
        found = Estimate(kernel, relaxation, history, torch.full_like(advantage, torch.nan))
        return Fitted(found, model.own(kernel.state), advantage)


@dataclass(frozen=True)
class Suspicion:
    """A quick field. The blur varies if that beats both its own central kernel and the uniform one.

    Leads are multiplied by the root of the number of patches, since a few can be fitted by chance.
    """

    cutting: Cutting = Cutting(least_cell=128)
    freedom: Freedom = Freedom()
    criterion: Criterion = PLAIN
    doubt: Weight = 0.2  # only where the uniform kernel leaves this share of the spectrum's misfit
    rounds: Steps = 3
    zoom: Share = 0.55  # of the last level
    # With this much of the uniform kernel's light in 3×3 pixels, only the finest level can tell.
    core: Share = 0.45
    over_centre: Weight = 0.45
    over_uniform: Weight = 0.15

    def is_fine(self, uniform: Kernel) -> Tensor:
        return core_light(uniform.pixels) > self.core

    def __call__(self, patches: Patches, loop: Loop, uniform: Kernel, fine: bool) -> Tensor:
        """(B,)."""
        loop = constants.replaced(loop, "schedule.rounds", self.rounds)
        (climb, model), rungs = (
            _climb(patches, loop, self.freedom),
            loop.schedule.rungs(uniform.size),
        )
        rungs = [rung for rung in rungs if fine or rung.zoom <= self.zoom] or rungs[:1]
        kernel = climb.through(rungs, climb.first(rungs[0]))
        centre = to_kernel(
            poses.at(model.own(kernel.state), 0 * patches.places[:, :1]), kernel.size
        )
        plain = climb.imitation(rungs[-1], uniform.pixels, 1.0).pixels
        cost = _costs(patches, rungs[-1], self.criterion, [centre[:, 0], plain, kernel.pixels])
        leads = (cost[:, :2] - cost[:, 2:]) * len(patches.middles) ** 0.5
        return (leads[:, 0] > self.over_centre) & (leads[:, 1] > self.over_uniform)


def fields(parameters: Tensor, shape: tuple[int, int], size: int) -> list[Field]:
    """From parameters (B, N, 16)."""
    down, across = (
        torch.linspace(0, side - 1, NODES, device=parameters.device).to(parameters)
        for side in shape
    )
    heaviest_first = parameters[..., 0].argsort(dim=1, descending=True, stable=True)
    parameters = parameters.gather(1, heaviest_first[..., None].expand_as(parameters))
    local = poses.at(parameters, places(down[:, None], across, shape).view(1, -1, 2))
    log_mass, x, y, xx, xy, yy = Gaussians(*(part.unflatten(1, (NODES, NODES)) for part in local))
    halo, covariances = (
        torch.zeros_like(x[..., 0]),
        torch.stack([xx, xy, xy, yy], -1).unflatten(-1, (2, 2)),
    )
    sizes = torch.full_like(halo, size, dtype=torch.int64)
    nodes = Mixture(log_mass.softmax(-1), torch.stack([x, y], -1), covariances, halo, sizes, "full")
    return [
        Field(nodes[row], shape, (0, 0, shape[0] - 1, shape[1] - 1)) for row in range(len(halo))
    ]
