"""The mixture that a stack of stars supports: as smooth as its noise allows."""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.kernels import components, imitation
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.optim.batched import minimise
from kmtorch.stars.sources import radius
from kmtorch.stars.stack import Stack

STEPS = 60  # of L-BFGS, in one fit
WIDTHS = 0.85, 1.5, 3.0  # of the concentric Gaussians at the start, in the core's radius
FEW = 8  # components of the smaller free mixture


def _fitted(
    stack: Stack, start: Tensor, moved: Callable[[Tensor], Tensor], unknowns: int
) -> tuple[Tensor, Tensor]:
    """Minimise Σ (K - S)² / V over the mixtures K = moved(x), and return those and that χ² (R,)."""
    grid = monomials(stack.light.shape[-1], start)
    light, precision = stack.light.flatten(1), stack.variance.reciprocal().flatten(1)
    unit = ops.dot(precision, light.square())[:, 0] + 1e-12

    def evaluate(step: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            step = step.detach().requires_grad_()
            residual = components.densities(moved(step)).draw(grid) - light
            value = ops.dot(precision, residual.square())[:, 0] / unit
            return value.detach(), torch.autograd.grad(value.sum(), step)[0]

    zero = start.new_zeros(len(start), unknowns)
    options = {"max_iter": STEPS, "max_eval": 2 * STEPS}
    found = minimise(evaluate, zero, method="lbfgs", tolerance=1e-6, **options)
    return Full().tidied(moved(found.point), grid), found.value * unit


def concentric(stack: Stack, count: int) -> tuple[Tensor, Tensor]:
    """Fit Gaussians of one centre and one shape, which follow a Moffat profile to about 1 %."""
    core = radius(stack.light)[:, None]
    widths = core * core.new_tensor(WIDTHS[:count])

    def moved(step: Tensor) -> Tensor:
        x, y, stretch, shear = step[:, :4, None].unbind(1)
        log_weight, log_width = step[:, 4:].chunk(2, 1)
        width, zero = widths * log_width.exp(), torch.zeros_like(widths)
        shape = width * stretch.exp(), width * shear, width / stretch.exp()
        return torch.stack([2 * log_weight - 1, zero + core * x, zero + core * y, *shape], -1)

    return _fitted(stack, widths, moved, 4 + 2 * widths.shape[1])


def refitted(stack: Stack, start: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a mixture again, with every parameter free."""
    sizes = Full().step_sizes(components.unpack(start), MixtureKernel.damping)
    sizes = sizes / ops.median(sizes.flatten(1), 1).clamp_min(1)[:, None, None].sqrt()
    return _fitted(stack, start, lambda step: start + sizes * step.view_as(start), start[0].numel())


def stretched(stack: Stack, parameters: Tensor) -> Tensor:
    """Return the mixtures under the linear map that fits best, which changes size and elongation."""
    log_weight, x, y, a, b, c = parameters.unbind(-1)

    def moved(step: Tensor) -> Tensor:
        gain, across, up, shear = step[..., None].unbind(1)
        across, up = across.exp(), up.exp()
        shape = across * a, shear * a + up * b, up * c
        return torch.stack([log_weight + gain, across * x, shear * x + up * y, *shape], -1)

    fitted = _fitted(stack, parameters, moved, 4)[0]
    return fitted.where(parameters[..., :1] > components.UNUSED, parameters)


def mixture_of(stack: Stack, most: int) -> Tensor:
    """Return the mixtures (B·T, most, 6), concentric or free, by the Bayesian information criterion."""
    stack = Stack(*(part.flatten(0, 1) for part in stack))
    clear = stack.light.clamp_min(1e-12)
    cost = (clear > 1e-9).sum((1, 2)).clamp_min(3).to(clear.dtype).log()

    parameters, misfit = concentric(stack, most)
    best = components.in_slots(parameters, most)
    lowest = misfit + cost * (4 + 2 * parameters.shape[1])
    for count in sorted({min(FEW, most), most}):
        penalty = cost * 6 * count
        if (lowest < penalty).all():
            break  # not even a perfect fit would win
        start = components.pack(imitation.clusters(clear / ops.total(clear), count))
        # The second fit's steps are scaled to the components as they have become.
        parameters, misfit = refitted(stack, refitted(stack, start)[0])
        best = components.in_slots(parameters, most).where(
            (misfit + penalty < lowest)[:, None, None], best
        )
        lowest = lowest.minimum(misfit + penalty)
    return best
