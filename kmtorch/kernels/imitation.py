"""What it takes to fit a mixture to a kernel that is given in pixels."""

import torch
from torch import Tensor

from kmtorch.kernels import components
from kmtorch.kernels.gaussians import Gaussians, monomials
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.model import Energy
from kmtorch.ops import fourier

FITS, STEPS = 4, 40  # each fit rescales its steps to the components as they have become
CLUSTER_STEPS = 8  # after each split


def _refitted(shares: Tensor, grid: Tensor) -> Tensor:
    """Components with the moments of their shares (R, N, h²) of the light."""
    mass, *moments = (shares @ grid.T).unbind(-1)
    x, y, xx, xy, yy = (moment / (mass + 1e-12) for moment in moments)
    # A margin above the floor keeps a straight, thin trail's covariance invertible.
    xx, yy = (
        (v - m * m).clamp_min(0) + components.VARIANCE_FLOOR + 0.01 for v, m in ((xx, x), (yy, y))
    )
    return components.pack(Gaussians((mass + 1e-6).log(), x, y, xx, xy - x * y, yy))


def clusters(target: Tensor, count: int) -> Gaussians:
    """`count` Gaussians that cover each kernel (R, h, h), by splitting and expectation-maximisation."""
    grid, light = monomials(target.shape[-1], target), target.flatten(1)[:, None].clamp_min(0)
    parameters = _refitted(light, grid)
    while (present := parameters.shape[1]) < count:
        parameters = components.split(parameters, min(count, present + (present + 1) // 2))
        for _ in range(CLUSTER_STEPS):
            logs = components.densities(parameters).exponents(grid)
            parameters = _refitted(logs.softmax(1) * light, grid)
    return components.unpack(parameters)


def distance(target: Tensor) -> Energy:
    """‖K - target‖², as the misfit of a scene that is one point."""
    size = target.shape[-1]
    shape = 2 * size, 2 * size
    cross = fourier.otf(target[:, None], shape)
    return Energy(Misfit.of(Hartley(size, target), torch.ones_like(cross.real), cross, shape, None))
