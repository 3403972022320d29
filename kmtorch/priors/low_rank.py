"""Ren et al. (TIP 2016): groups of similar patches have low rank, in the image and its gradients."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.sparse import strong_edges

SIDE, STRIDE = 6, 6  # of the patches, and between the groups' reference patches
SEARCH, GROUP = 4, 8  # the search radius; patches per group
LEVELS = (0.12, 0.07, 0.04)  # the shrinkage's falling noise level
GRADIENT_LEVEL = 0.62  # of that, for the gradients
EDGE_FACTOR = 2.6  # times the mean energy, for a gradient to be fitted on
IMAGE_SHARE = 0.035  # the image's coupling, against the gradients'


def match(image: Tensor) -> Tensor:
    """Pixel indices (B, groups, GROUP, SIDE²) of the patches most like each reference patch."""
    rows, columns = image.shape[-2:]
    steps = torch.arange(-SEARCH, SEARCH + 1, device=image.device)
    extra = -rows % STRIDE, -columns % STRIDE
    sides = SEARCH, SEARCH + extra[1], SEARCH, SEARCH + extra[0]
    padded = functional.pad(image, sides, mode="circular")
    height, width = rows + extra[0], columns + extra[1]
    centre = padded[..., SEARCH : SEARCH + height, SEARCH : SEARCH + width]
    distances = [
        fourier.block_mean((padded[..., y : y + height, x : x + width] - centre).square(), SIDE)
        for y in range(len(steps))
        for x in range(len(steps))
    ]
    distances[len(distances) // 2] -= 1  # the reference is in its group, so every pixel is covered
    nearest = torch.cat(distances, 1).movedim(1, -1).topk(GROUP, largest=False).indices
    top = torch.arange(0, height, STRIDE, device=image.device)[:, None, None]
    left = torch.arange(0, width, STRIDE, device=image.device)[:, None]
    within = torch.arange(SIDE, device=image.device)
    y = ((top + steps[nearest // len(steps)])[..., None] + within) % rows
    x = ((left + steps[nearest % len(steps)])[..., None] + within) % columns
    return (y[..., None] * columns + x[..., None, :]).flatten(-2).flatten(1, 2)


def shrink_groups(groups: Tensor, level: float) -> Tensor:
    """Weighted nuclear-norm shrinkage: each singular value s becomes max(s - τ/s, 0)."""
    squares, vectors = torch.linalg.eigh(groups @ groups.mT)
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


class LowRank(Prior):
    weight = 2e-3
    decay = 1.05

    def __call__(self, problem: LatentProblem) -> Latent:
        weight = problem.weight + 2 * problem.variance
        image = problem.solve(gradient_weight=5 * weight)
        index = match(image)
        for level in LEVELS:
            field = fourier.gradient(image)[:, :, 0].movedim(0, 1)
            edges = low_rank(field, index, GRADIENT_LEVEL * level).movedim(1, 0)[:, :, None]
            coupling = weight / level**2
            image = problem.solve(
                image=low_rank(image + 1, index, level) - 1,  # lifted, so dark means survive
                image_weight=IMAGE_SHARE * coupling,
                gradients=edges,
                gradient_weight=coupling,
            )
        return Latent(image, strong_edges(image, EDGE_FACTOR))
