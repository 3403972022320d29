"""One kernel step for a mixture: its energy as a function of the parameters, minimised."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.kernels.energy import KernelEnergy
from kmtorch.kernels.gaussians import Gaussians, draw, unpack
from kmtorch.optim.directions import dot
from kmtorch.optim.drivers import descend
from kmtorch.optim.implicit import differentiable_minimum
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


class _Objective:
    """The energy as a function of a step (R, N·P) away from `parameters`, less its value there."""

    def __init__(
        self,
        parameters: Tensor,
        halo: Tensor,
        data: KernelEnergy,
        grid: Tensor,
        settings: Settings,
        leash: Tensor | None,
    ) -> None:
        self.parameters, self.data, self.grid = parameters, data, grid
        self.settings = settings
        start = unpack(parameters, settings.family)
        self.first = first = self.kernel(start)
        transform = data.hartley(first)
        self.response = data.spectrum * transform
        self.cross, wings = data.cross, data.halo
        if not data.absolute:
            explained = data.cross if wings is None else data.cross - halo * wings.coupling
            gain = (dot(explained, first) / dot(self.response, transform)).clamp(0.2, 5)
            self.cross = data.cross / gain
        if wings is not None:
            self.coupling = wings.coupling / wings.power
            self.amount = (
                wings.cross / (gain * wings.power) - HALO_PENALTY - dot(self.coupling, first)
            )
        compactness = dot(first, first)
        if leash is not None:
            self.cross = self.cross - leash * compactness * (grid[3] + grid[5]) / grid.shape[1]
        self.roundness = ELONGATION_WEIGHT * compactness * start.log_mass.softmax(-1)
        self.covariance_weight = data.prior_weight(settings.covariance_weight)
        # The paper's method takes plain, unscaled steps.
        self.sizes = None if data.absolute else _step_sizes(parameters, start, settings.family)

    def kernel(self, gaussians: Gaussians) -> Tensor:
        kernel = draw(gaussians, self.grid)
        # Free weights may take up the gain that thresholded gradients lack.
        return kernel if self.settings.family == "full" else kernel / kernel.sum(-1, keepdim=True)

    def moved(self, step: Tensor) -> Tensor:
        step = step.reshape(self.parameters.shape)
        return self.parameters + (step if self.sizes is None else self.sizes * step)

    def halo_amount(self, change: Tensor) -> Tensor:
        """It enters linearly, so it is solved for inside the energy."""
        return (self.amount - dot(self.coupling, change)).relu()

    def __call__(self, step: Tensor) -> Tensor:
        data, settings = self.data, self.settings
        gaussians = unpack(self.moved(step), settings.family)
        # E(K) - E(K₀), which does not cancel against the constant ‖B‖² in float32.
        change = self.kernel(gaussians) - self.first
        transform = data.hartley(change)
        value = dot(transform, torch.add(data.spectrum * transform, self.response, alpha=2))
        value = value - 2 * dot(self.cross, change)
        _, _, _, xx, xy, yy = gaussians
        if data.halo is not None:
            value = value - data.halo.power * self.halo_amount(change).square()
        if settings.family == "full":
            value = value + dot(self.roundness, (xx + yy).square() / (xx * yy - xy * xy) - 4)
        if settings.covariance_weight:
            squares = xx * xx + yy * yy + 2 * xy * xy  # σx⁴ + σy⁴, in any orientation
            value = value + self.covariance_weight * squares.sum(-1, keepdim=True)
        if settings.smooth:
            value = value + PROXIMAL_WEIGHT * dot(step, step)
        return (value * data.scale if data.absolute else value)[:, 0]


def fit_mixture(
    parameters: Tensor,
    halo: Tensor,
    data: KernelEnergy,
    grid: Tensor,
    settings: Settings,
    leash: Tensor | None,
) -> Fit:
    """`leash` (R, 1) weighs the light's squared radius."""
    rest = grid, settings, leash
    objective = _Objective(parameters, halo, data, *rest)
    origin = torch.zeros_like(parameters).flatten(1)
    search = origin, settings.optimizer, EXACT_STEPS if settings.exact else settings.inner_steps
    if not settings.smooth:
        step, outcome = descend(objective, *search)
    else:
        # On a twin without history: autograd would walk all earlier rounds at every evaluation.
        frozen = _Objective(parameters.detach(), halo.detach(), data.detached(), *rest)
        live = objective if objective.cross.requires_grad else None
        step, outcome = differentiable_minimum(frozen, live, *search)

    fitted = objective.moved(step)
    kernel = objective.kernel(unpack(fitted, settings.family))
    mass = kernel.sum(-1, keepdim=True)
    if data.halo is not None:
        amount = objective.halo_amount(kernel - objective.first)
        halo = (amount / (amount + mass)).clamp_max(LARGEST_HALO).where(amount.isfinite(), halo)
    if settings.family == "full":
        log_weight = (fitted[..., :1] - mass.log()[..., None]).clamp(-12, 1)
        # Components without light drift; unbounded, their determinants would overflow.
        reach = data.hartley.size
        fitted = torch.cat([log_weight, fitted[..., 1:].clamp(-reach, reach)], -1)
    return Fit(fitted, halo, outcome)
