"""Model selection between the loop's kernel and the simpler models, on the full image."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.evidence.model import Evidence
from kmtorch.judge.score import Score
from kmtorch.kernels.full import Full
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.prepare.scene import Scene
from kmtorch.solver.methods import Method
from kmtorch.solver.plan import context


class Finalists(NamedTuple):
    """n models for each of B images. The first is the loop's."""

    kernels: Kernel  # n·B rows, model by model
    evidence: Evidence  # (B, n)
    handicap: Tensor  # (B, n)

    def best(self, score: Score) -> tuple[Kernel, Evidence]:
        best = (score(self.evidence) - self.handicap).argmax(1, keepdim=True)
        rows = best[:, 0] * len(best) + torch.arange(len(best), device=best.device)
        return self.kernels.rows(rows), Evidence(*(part.gather(1, best) for part in self.evidence))


def finalists(scene: Scene, free: Kernel, method: Method) -> Finalists | None:
    """None for a burst, and where the kernel's model cannot draw the simpler ones."""
    full = isinstance(method.kernel, MixtureKernel) and isinstance(method.kernel.family, Full)
    if not (method.search and full and free.frames == 1):
        return None
    given = context(scene, method, free.size)
    made = [(free, torch.zeros_like(free.halo))]
    made += filter(None, (model(given, free) for model in method.search.simpler.values()))
    kernels = reduce(Kernel.joined, (kernel for kernel, _ in made))
    each = kernels.whole.unflatten(0, (len(made), -1, 1)).transpose(0, 1)
    evidence = method.judge.evidence(scene, each, simple=len(made) - 1)
    return Finalists(kernels, evidence, torch.cat([handicap for _, handicap in made], 1))
