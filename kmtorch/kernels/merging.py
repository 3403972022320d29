"""Fewer components for the same kernel, by Runnalls' greedy merging (IEEE TAES 2007).

A component is held as its light times 1, x, y, x², xy and y², integrated. A merge adds two of those.
"""

import math

import torch
from torch import Tensor

from kmtorch.kernels.components import UNUSED, pack, ranked, unpack
from kmtorch.kernels.gaussians import Densities, Gaussians
from kmtorch.ops import dot


def _sums(parameters: Tensor) -> Tensor:
    """Return each component's light times its moments, as (6, R, N)."""
    log_mass, x, y, xx, xy, yy = unpack(parameters)
    moments = torch.ones_like(x), x, y, xx + x * x, xy + x * y, yy + y * y
    return torch.stack(moments) * log_mass.exp()


def _gaussians(sums: Tensor) -> Gaussians:
    x, y, xx, xy, yy = sums[1:] / sums[0]
    xx, xy, yy = (s.addcmul(a, b, value=-1) for s, a, b in ((xx, x, x), (xy, x, y), (yy, y, y)))
    return Gaussians(sums[0].log(), x, y, xx, xy, yy)


def _history(parameters: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sums (6, R, steps + 1, N) and their used slots, at first and after each merge.

    Also return the two slots (R, steps, 2) of each merge, of which the first gets the result.
    """
    sums, used, count = _sums(parameters), parameters[..., 0] > UNUSED, parameters.shape[1]
    slots, states, pairs = torch.arange(count, device=sums.device), [(sums, used)], []
    for _ in range(steps):
        with torch.no_grad():
            both = sums[..., None] + sums[:, :, None]
            xx, xy, yy = _gaussians(both)[3:]
            spread = (xx * yy).addcmul_(xy, xy, value=-1).clamp_min_(1e-6).log_().mul_(both[0])
            own = spread.diagonal(0, 1, 2) / 2
            cost = spread - own[:, None] - own[..., None]
            cost = cost.where((used[:, None] & used[..., None]).triu(1), torch.inf)
            best = cost.flatten(1).argmin(1, keepdim=True)
        first, second = best // count, best % count
        # With one component left there is no pair, and both are 0.
        emptied = (slots == second) & (best > 0)
        sums = sums.addcmul((sums * emptied).sum(-1, keepdim=True), slots == first)
        used = used ^ emptied
        states.append((sums, used))
        pairs.append(torch.cat([first, second], 1))
    every, masks = (torch.stack(part, -2) for part in zip(*states, strict=True))
    return every, masks, torch.stack(pairs, 1)


def _parameters(sums: Tensor, used: Tensor, step: Tensor) -> Tensor:
    """Return the parameters of each row's state number `step` (R,) in a history."""
    rows = torch.arange(len(step), device=step.device)
    log_mass, *rest = _gaussians(sums[:, rows, step])
    return pack(Gaussians(log_mass.where(used[rows, step], UNUSED), *rest))


def merge(parameters: Tensor, grid: Tensor, tolerance: Tensor | float) -> Tensor:
    """Merge the most alike pair until one is left; keep the last state within `tolerance`."""
    if (steps := parameters.shape[1] - 1) == 0:
        return parameters
    sums, used, pairs = _history(parameters, steps)
    with torch.no_grad():

        def drawn(states: Tensor, slots: Tensor) -> Tensor:
            chosen = states.take_along_dim(slots[None], 3).flatten(1, 2)
            return Densities.of(_gaussians(chosen)).draw(grid).unflatten(0, (-1, steps))

        change = drawn(sums[:, :, 1:], pairs[..., :1]) - drawn(sums[:, :, :-1], pairs)
        change, original = change.cumsum(1), Densities.of(unpack(parameters)).draw(grid)
        within = dot(change, change)[..., 0] < tolerance**2 * dot(original, original)
        numbers = torch.arange(1, steps + 1, device=grid.device)
        last = (numbers * (within & (pairs[..., 1] > 0))).amax(1)
    return _parameters(sums, used, last)


def average(parameters: Tensor, weights: Tensor) -> Tensor:
    """Return the mean (R, N, 6) of n mixtures (R, n, N, 6) of unit light, under `weights` (R, n).

    Where it has over N components, the most alike are merged.
    """
    count = parameters.shape[2]
    log_weight = parameters[..., 0] + weights.clamp_min(math.exp(2 * UNUSED)).log()[..., None]
    joined = torch.cat([log_weight.clamp_min(UNUSED)[..., None], parameters[..., 1:]], -1)
    joined = joined.flatten(1, 2)
    # Beyond twice the slots there is next to no light.
    sums, used, _ = _history(ranked(joined, joined[..., 0])[:, : 2 * count], count)
    merged = _parameters(sums, used, (used.sum(2) > count).sum(1))
    return ranked(merged, merged[..., 0])[:, :count]
