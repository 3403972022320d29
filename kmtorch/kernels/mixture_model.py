"""The mixture of Gaussians as a kernel model."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks
from kmtorch.config.constants import Weight
from kmtorch.kernels import imitation
from kmtorch.kernels.family import Family, Start
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.mixture import Mixture, from_gaussians, halo_otf, to_gaussians
from kmtorch.kernels.model import Energy, Kernel, KernelModel
from kmtorch.kernels.objective import Objective
from kmtorch.ops import Shape
from kmtorch.optim import Outcome
from kmtorch.optim.drivers import Optimizer, QuasiNewtonSteps


def _first(family: Family, count: int, start: Start, like: Tensor) -> Tensor:
    rng = checks.generator(start.seed + start.number)
    if start.sigma is None:
        parameters = family.seeds(count, start, rng)
    else:
        parameters = family.random((count,), start.sigma, start.sigma / 3, rng)
    return family.normalised(parameters.to(like)[None], monomials(start.size, like))[0]


_kept_first = ops.table(_first)  # it is drawn on the CPU, and would be uploaded in every call


@dataclass(frozen=True)
class Halo:
    """A share of the light in the fixed wide Gaussians of `mixture.HALO`, for objects on a sky."""

    doubt: Weight = 0.015  # taken off the share, so that weak evidence gives none


@dataclass(frozen=True)
class MixtureKernel(KernelModel):
    """K = Σ Gaussians of one family, over its sum. `objective.py` states what a fit minimises."""

    family: Family = Full()
    components: Annotated[int, checks.components] = 28  # the paper's N
    optimizer: Optimizer = QuasiNewtonSteps()
    halo: Halo | None = Halo()
    damping: Weight = 0.3  # of the mean weight, added to each component's when scaling its steps
    proximal: Weight = 0.1  # of a step's squared length; it makes the loop contract

    def first(self, start: Start, like: Tensor) -> Tensor:
        built_in = type(self.family).__module__.startswith("kmtorch.")  # a user's may change
        return (_kept_first if built_in else _first)(
            self.family, self.components, start, like
        ).clone()

    def imitation(self, given: Tensor | Mixture, size: int, zoom: float, fineness: float) -> Tensor:
        count = self.family.count(self.components, fineness)
        if not isinstance(given, Mixture):
            parameters = self.family.nearest(imitation.clusters(given, count))
        elif (given.family, given.weights.shape[-1]) == (self.family.name, count):
            parameters = self.family.nearest(to_gaussians(given))
        else:
            core = replace(given, halo=0 * given.halo).render()
            parameters = self.family.nearest(imitation.clusters(core, count))
        parameters = self.family.scaled(parameters, zoom)
        return self.family.normalised(parameters, monomials(size, parameters))

    def resembling(self, target: Tensor, energy: Energy | None = None) -> Kernel:
        """Fit mixtures to unit-sum kernels (R, h, h), or from near those under another `energy`."""
        zero = target.new_zeros(len(target), 1)
        parameters = self.family.nearest(imitation.clusters(target, self.components))
        parameters = self.family.normalised(parameters, monomials(target.shape[-1], target))
        model = replace(
            self,
            optimizer=QuasiNewtonSteps(imitation.STEPS, line_search=True),
            halo=None,
            proximal=0,
        )
        kernel = Kernel(model, parameters, zero, zero, zero[:, 0] > 0, target.shape[-1], 1)
        for _ in range(imitation.FITS):
            kernel = kernel.fit(energy or imitation.distance(target))
        return kernel

    def like(self, given: Tensor | Mixture, kernel: Kernel) -> Kernel:
        if isinstance(given, Mixture):
            return super().like(given, kernel)
        return replace(kernel, state=self.resembling(given).state, halo=0 * kernel.halo)

    def pixels(self, kernel: Kernel) -> Tensor:
        flat = self.family.densities(kernel.state).draw(monomials(kernel.size, kernel.state))
        return (flat / flat.sum(-1, keepdim=True)).view(-1, kernel.size, kernel.size)

    def fit(self, kernel: Kernel, energy: Energy) -> Kernel:
        family, halo, grid = self.family, kernel.halo, monomials(kernel.size, kernel.state)
        doubt = self.halo.doubt if self.halo else 0.0
        objective = Objective(
            family, kernel.state, halo, kernel.sky, grid, energy, doubt, self.damping, self.proximal
        )
        optimizer = self.optimizer.resumed(energy.memory)
        step, outcome = optimizer(objective, torch.zeros_like(kernel.state.flatten(1)))
        fitted = objective.moved(step)
        if self.halo and energy.data.halo is not None:
            core = family.pixels(family.densities(fitted), grid)
            amount = objective.halo_amount(core - objective.first)
            share = amount / (amount + core.sum(-1, keepdim=True))
            halo = share.where(amount.isfinite(), halo)
        state = family.tidied(fitted, grid)
        return replace(kernel, state=state, halo=halo, failed=outcome == Outcome.NON_FINITE)

    def enlarged(self, kernel: Kernel, factor: float, size: int, fineness: float) -> Tensor:
        state = self.family.grown(
            self.family.scaled(kernel.state, factor), self.components, fineness
        )
        return self.family.normalised(state, monomials(size, state))

    def shifted(self, kernel: Kernel, offset: Tensor) -> Tensor:
        x, y = offset[:, None].expand(-1, kernel.state.shape[1], -1).unbind(-1)
        return self.family.shifted(kernel.state, x, y)

    def finished(self, kernel: Kernel, samples: Tensor) -> Tensor:
        grid = monomials(kernel.size, kernel.state)
        return self.family.finished(kernel.state, grid, kernel.sky, samples)

    def wings(self, size: int, shape: Shape, like: Tensor, zoom: float) -> Tensor | None:
        return halo_otf(size, shape, like, zoom) if self.halo else None

    def mixture(self, kernel: Kernel) -> Mixture:
        """Return the mixtures, with the leading dimensions (B, T)."""
        gaussians = self.family.gaussians(kernel.state.unflatten(0, (-1, kernel.frames)))
        halo = kernel.halo.view(-1, kernel.frames)
        return from_gaussians(gaussians, halo, kernel.size, self.family.name)
