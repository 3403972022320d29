"""Model averaging over the loop's kernel and the simpler models, on the full image."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.methods import Method
from kmtorch.estimate.candidate import Context
from kmtorch.kernels import merging
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.ops import dot
from kmtorch.select.evidence import Evidence
from kmtorch.select.score import Score


class Finalists(NamedTuple):
    """n models for each of B images. The first is the loop's."""

    kernels: Kernel  # n·B rows, model by model
    evidence: Evidence  # (B, n)
    handicap: Tensor  # (B, n)

    def averaged(self, score: Score, margin: float) -> tuple[Kernel, Evidence]:
        """Each model weighs 1 - (how far it trails the best) / `margin`, or nothing.

        The evidence is the best one's.
        """
        odds, kernels = score(self.evidence) - self.handicap, self.kernels
        highest, best = odds.max(1, keepdim=True)
        evidence = Evidence(*(part.gather(1, best) for part in self.evidence))
        winner = kernels.rows(best[:, 0] * len(best) + torch.arange(len(best), device=best.device))
        if not margin or odds.shape[1] == 1:
            return winner, evidence
        weights = (1 + (odds - highest) / margin).clamp_min(0)
        weights = weights / weights.sum(1, keepdim=True)
        states = Full().normalised(kernels.state, monomials(kernels.size, odds))
        states, halos = (
            part.unflatten(0, (-1, len(odds))).transpose(0, 1) for part in (states, kernels.halo)
        )
        state, halo = merging.average(states, weights), dot(weights, halos[..., 0])
        return replace(winner, state=state, halo=halo), evidence


def finalists(given: Context | None, free: Kernel, method: Method) -> Finalists | None:
    """None for a burst, and where the kernel's model cannot draw the simpler ones."""
    full = isinstance(method.kernel, MixtureKernel) and isinstance(method.kernel.family, Full)
    if not (given and method.search and full and free.frames == 1):
        return None
    made = [(free, torch.zeros_like(free.halo))]
    made += filter(None, (model(given, free) for model in method.search.simpler.values()))
    kernels = reduce(Kernel.joined, (kernel for kernel, _ in made))
    each = kernels.whole.unflatten(0, (len(made), -1, 1)).transpose(0, 1)
    evidence = method.judge.evidence(given.scene, each, simple=len(made) - 1)
    return Finalists(kernels, evidence, torch.cat([handicap for _, handicap in made], 1))
