"""The comparison of the loop's kernel with the candidates that compete as they are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from kmtorch.estimate.search import Proposal, Search
from kmtorch.kernels import merging
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.model import Kernel
from kmtorch.observe.scene import Scene
from kmtorch.ops import dot
from kmtorch.optim.implicit import own_saved_tensors
from kmtorch.select.evidence import Evidence
from kmtorch.select.score import Ranking
from kmtorch.select.trace import Comparison
from kmtorch.select.verdict import Judge


def best_of(
    found: Kernel, proposals: Sequence[Proposal], scene: Scene, judge: Judge, search: Search
) -> tuple[Kernel, Evidence, Comparison]:
    """Return each image's best kernel and its evidence, of the one `found` and the `proposals`.

    The kernels within the margin of the best are averaged with it, so that a tie decides nothing.
    """
    proposals = sorted(proposals, key=lambda proposal: proposal.candidate._simple)
    made = (p.candidate._as_mixture(p.kernels, found, scene.samples) for p in proposals)
    with torch.no_grad(), own_saved_tensors():
        fitted = list(made)
    kernels = reduce(Kernel.joined, fitted, found)
    each = kernels.whole.detach().unflatten(0, (len(proposals) + 1, -1)).transpose(0, 1)
    simple = sum(proposal.candidate._simple for proposal in proposals)
    evidence = judge.evidence(scene, each[:, :, None], simple)
    own, *others = judge.score(Ranking(each, scene, evidence)).T
    rivals = (s - p.barred - p.candidate.handicap for s, p in zip(others, proposals, strict=True))
    compactness, margin = each.square().sum((2, 3)).log(), search.margin
    scores = torch.stack([own, *rivals], 1) + search.caution * (compactness - compactness[:, :1])
    best = scores.argmax(1, keepdim=True)
    winner = kernels.rows(best[:, 0] * len(best) + torch.arange(len(best), device=best.device))
    if margin and proposals:
        winner = _averaged(winner, kernels, (1 + (scores - scores.gather(1, best)) / margin).relu())
    comparison = Comparison(tuple(proposal.name for proposal in proposals), each, scores)
    return winner, Evidence(*(part.gather(1, best) for part in evidence)), comparison


def _averaged(like: Kernel, kernels: Kernel, weights: Tensor) -> Kernel:
    """Return the mean of each image's n `kernels` under `weights` (B, n)."""
    weights = weights / weights.sum(1, keepdim=True)
    states = Full().normalised(kernels.state, monomials(kernels.size, weights))
    states, halos = (
        part.unflatten(0, (-1, len(weights))).transpose(0, 1) for part in (states, kernels.halo)
    )
    return replace(like, state=merging.average(states, weights), halo=dot(weights, halos[..., 0]))
