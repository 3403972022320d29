"""What it takes to fit a mixture to a kernel that is given in pixels."""

import torch
from torch import Tensor

from kmtorch.kernels import components
from kmtorch.kernels.gaussians import Densities, Gaussians, monomials
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.model import Energy
from kmtorch.ops import fourier

FITS, STEPS = 4, 40  # each fit rescales its steps to the components as they have become
CLUSTER_STEPS = 5, 8  # after each split: on the default grid, and along the trails of a larger one


def _refitted(shares: Tensor, grid: Tensor) -> Gaussians:
    """Return the Gaussians that have the moments of their shares (R, N, h²) of the light."""
    sums = shares @ grid.T
    _, x, y, xx, xy, yy = (sums / (sums[..., :1] + 1e-12)).unbind(-1)
    # A margin above the floor keeps a straight, thin trail's covariance invertible.
    least = components.VARIANCE_FLOOR + 0.01
    xx, yy = (v.addcmul(m, m, value=-1).clamp_min(0) + least for v, m in ((xx, x), (yy, y)))
    return Gaussians((sums[..., 0] + 1e-6).log(), x, y, xx, xy.addcmul(x, y, value=-1), yy)


def clusters(target: Tensor, count: int) -> Gaussians:
    """Cover each kernel (R, h, h) with `count` Gaussians, by splitting and expectation-maximisation."""
    grid, light = monomials(target.shape[-1], target), target.flatten(1)[:, None].clamp_min(0)
    parameters = components.pack(_refitted(light, grid))
    while (present := parameters.shape[1]) < count:
        parameters = components.split(parameters, min(count, present + (present + 1) // 2))
        found = components.unpack(parameters)
        for _ in range(CLUSTER_STEPS[target.shape[-1] > 31]):
            found = _refitted(Densities.of(found).exponents(grid).softmax(1) * light, grid)
        parameters = components.pack(found)
    return components.unpack(parameters)


def distance(target: Tensor) -> Energy:
    """Return ‖K - target‖², as the misfit of a scene that is one point."""
    size = target.shape[-1]
    shape = 2 * size, 2 * size
    cross = fourier.otf(target[:, None], shape)
    return Energy(Misfit.of(Hartley(size, target), torch.ones_like(cross.real), cross, shape, None))
