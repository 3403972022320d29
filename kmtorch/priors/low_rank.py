"""Ren et al. (TIP 2016): groups of similar patches have low rank, in the image and its gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Count, Positive, Weight
from kmtorch.ops import graphs
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.selection import strong_edges

MOST_MATRICES = 16384  # in one call; cuSOLVER is reported to fail above about 32,000


def shrink_groups(groups: Tensor, level: float) -> Tensor:
    """Shrink each group's singular values s to max(s - τ/s, 0), as a weighted nuclear norm does."""
    graphs.refuse()  # cuSOLVER waits for the host unseen
    grams = (groups @ groups.mT)[None]
    parts = zip(*map(torch.linalg.eigh, grams.flatten(0, -3).split(MOST_MATRICES)), strict=True)
    squares, vectors = (torch.cat(part).unflatten(0, grams.shape[:-2])[0] for part in parts)
    gains = (1 - level**2 * groups.shape[-1] / squares.clamp_min(1e-12)).clamp_min(0)
    return (vectors * gains[..., None, :]) @ vectors.mT @ groups


def low_rank(planes: Tensor, index: Tensor, level: float) -> Tensor:
    """Shrink (B, P, H, W), with the P planes of a patch side by side, and average the overlaps."""
    flat = planes.flatten(2)
    where = index.flatten(1)[:, None].expand(-1, flat.shape[1], -1)
    groups = flat.gather(2, where).unflatten(2, index.shape[1:]).movedim(1, 3)
    shrunk = shrink_groups(groups.flatten(3), level).view(groups.shape).movedim(3, 1).flatten(2)
    sums = torch.zeros_like(flat).scatter_add_(2, where, shrunk)
    counts = torch.zeros_like(flat[:, :1]).scatter_add_(
        2, where[:, :1], torch.ones_like(shrunk[:, :1])
    )
    return (sums / counts).view_as(planes)


@dataclass(frozen=True)
class LowRank(Prior):
    """weight·Σ weighted nuclear norms of the groups, by splitting with a falling noise level."""

    weight: Positive = 2e-3
    decay: Positive = 1.05
    side: Count = 6  # of the patches; the groups' reference patches tile the image
    search: Count = 4  # px, the radius
    group: Count = 8  # patches in each
    levels: tuple[Positive, ...] = (0.12, 0.07, 0.04)
    gradient_level: Positive = 0.62  # of those, for the gradients
    edge_factor: Weight = 2.6  # times the mean energy, for a gradient to be fitted on
    image_share: Weight = 0.035  # the image's rho, against the gradients'

    def match(self, image: Tensor) -> Tensor:
        """Return the pixels (B, groups, group, side²) of the patches most like each reference patch."""
        rows, columns = image.shape[-2:]
        steps = torch.arange(-self.search, self.search + 1, device=image.device)
        extra = -rows % self.side, -columns % self.side
        sides = self.search, self.search + extra[1], self.search, self.search + extra[0]
        padded = functional.pad(image, sides, mode="circular")
        height, width = rows + extra[0], columns + extra[1]
        centre = padded[..., self.search : self.search + height, self.search : self.search + width]
        distances = [
            ops.block_mean(
                (padded[..., y : y + height, x : x + width] - centre).square(), self.side
            )
            for y in range(len(steps))
            for x in range(len(steps))
        ]
        distances[len(distances) // 2] -= 1  # each reference is in its group, and so covered
        nearest = torch.cat(distances, 1).movedim(1, -1).topk(self.group, largest=False).indices
        top = torch.arange(0, height, self.side, device=image.device)[:, None, None]
        left = torch.arange(0, width, self.side, device=image.device)[:, None]
        within = torch.arange(self.side, device=image.device)
        y = ((top + steps[nearest // len(steps)])[..., None] + within) % rows
        x = ((left + steps[nearest % len(steps)])[..., None] + within) % columns
        return (y[..., None] * columns + x[..., None, :]).flatten(-2).flatten(1, 2)

    def __call__(self, problem: LatentProblem) -> Latent:
        weight = problem.weight + 2 * problem.variance
        image = problem.solve(gradient_weight=5 * weight)
        index = self.match(image)
        for level in self.levels:
            field = ops.gradient(image)[:, :, 0].movedim(0, 1)
            edges = low_rank(field, index, self.gradient_level * level).movedim(1, 0)[:, :, None]
            rho = weight / level**2
            image = problem.solve(
                image=low_rank(image + 1, index, level) - 1,  # lifted, so dark means survive
                image_weight=self.image_share * rho,
                gradients=edges,
                gradient_weight=rho,
            )
        return Latent(image, strong_edges(image, self.edge_factor))
