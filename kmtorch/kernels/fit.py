"""One kernel step for a mixture: its energy as a function of the parameters, minimised."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.kernels.energy import KernelEnergy
from kmtorch.kernels.gaussians import Gaussians, draw, unpack
from kmtorch.optim.directions import dot
from kmtorch.optim.drivers import descend, settle
from kmtorch.settings import Settings

ELONGATION_WEIGHT = 0.0027  # against needles, which imitate the scene's own straight edges
HALO_PENALTY = 0.015  # taken off the halo's share, so that weak evidence gives none
LARGEST_HALO = 0.5
DAMPING = 0.3  # of the mean weight, added to each component's when scaling its steps
EXACT_STEPS = 200
PROXIMAL_WEIGHT = 0.3  # makes the optimum unique, as implicit differentiation needs


class Fit(NamedTuple):
    parameters: Tensor  # (R, N, P)
    halo: Tensor  # (R, 1)
    outcome: Tensor  # (R,)


def _step_sizes(parameters: Tensor, start: Gaussians, family: str) -> Tensor:
    """A diagonal preconditioner: a light or wide component must move far to change the energy."""
    share = start.log_mass.softmax(-1)
    sx, sy = start.xx.sqrt(), start.yy.sqrt()
    base = 2 * (sx * sy).sqrt() / (share + DAMPING / share.shape[-1])
    x, y = 1.4 * base * sx, 1.4 * base * sy
    columns = [base, x, y, x, y, y] if family == "full" else [x, y, x, y, base]
    return torch.stack(columns[: parameters.shape[-1]], -1)


def fit_mixture(
    parameters: Tensor,
    halo: Tensor,
    data: KernelEnergy,
    grid: Tensor,
    settings: Settings,
    implicit: bool,
    leash: Tensor | None,
) -> Fit:
    family = settings.family

    def kernel_of(gaussians: Gaussians) -> Tensor:
        kernel = draw(gaussians, grid)
        # Free weights may take up the gain that thresholded gradients lack.
        return kernel if family == "full" else kernel / kernel.sum(-1, keepdim=True)

    start = unpack(parameters, family)
    first = kernel_of(start)
    first_transform = data.hartley(first)
    response = data.spectrum * first_transform
    cross, wings = data.cross, data.halo
    if not data.absolute:
        explained = cross if wings is None else cross - halo * wings.coupling
        gain = (dot(explained, first) / dot(response, first_transform)).clamp(0.2, 5)
        cross = cross / gain
    if wings is not None:
        # The halo's amount is linear, so it is solved for inside the energy.
        coupling = wings.coupling / wings.power
        first_amount = wings.cross / (gain * wings.power) - HALO_PENALTY - dot(coupling, first)

    compactness = dot(first, first)
    if leash is not None:
        cross = cross - leash * compactness * (grid[3] + grid[5]) / grid.shape[1]
    roundness = ELONGATION_WEIGHT * compactness * start.log_mass.softmax(-1)
    covariance_weight = data.prior_weight(settings.covariance_weight)
    # The paper's own steps are plain ones; it is their slowness that keeps it from collapsing.
    sizes = None if data.absolute else _step_sizes(parameters, start, family)
    unit = data.scale if data.absolute else None

    def moved(step: Tensor) -> Tensor:
        step = step.reshape(parameters.shape)
        return parameters + (step if sizes is None else sizes * step)

    def energy(step: Tensor) -> Tensor:
        gaussians = unpack(moved(step), family)
        # E(K) - E(K₀), which does not cancel against the constant ‖B‖² in float32.
        change = kernel_of(gaussians) - first
        transform = data.hartley(change)
        value = dot(transform, torch.add(data.spectrum * transform, response, alpha=2))
        value = value - 2 * dot(cross, change)
        _, _, _, xx, xy, yy = gaussians
        if wings is not None:
            value = value - wings.power * (first_amount - dot(coupling, change)).relu().square()
        if family == "full":
            value = value + dot(roundness, (xx + yy).square() / (xx * yy - xy * xy) - 4)
        if settings.covariance_weight:
            squares = xx * xx + yy * yy + 2 * xy * xy  # σx⁴ + σy⁴, in any orientation
            value = value + covariance_weight * squares.sum(-1, keepdim=True)
        if implicit:
            value = value + PROXIMAL_WEIGHT * dot(step, step)
        return (value if unit is None else value * unit)[:, 0]

    steps = EXACT_STEPS if settings.exact else settings.inner_steps
    with torch.no_grad():
        origin = torch.zeros_like(parameters).flatten(1)
        step, outcome = descend(energy, origin, settings.optimizer, steps)
    fitted = moved(settle(energy, step) if implicit else step)

    kernel = kernel_of(unpack(fitted, family))
    mass = kernel.sum(-1, keepdim=True)
    if wings is not None:
        amount = (first_amount - dot(coupling, kernel - first)).relu()
        halo = (amount / (amount + mass)).clamp_max(LARGEST_HALO).where(amount.isfinite(), halo)
    if family == "full":
        log_weight = (fitted[..., :1] - mass.log()[..., None]).clamp(-12, 1)
        # Components without light drift; unbounded, their determinants would overflow.
        reach = data.hartley.size
        fitted = torch.cat([log_weight, fitted[..., 1:].clamp(-reach, reach)], -1)
    return Fit(fitted, halo, outcome)
