"""A field as a kernel model. Its rows are images × patches, and an image's rows share one state."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.kernels import components
from kmtorch.kernels.family import Start
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import Densities, Gaussians, monomials
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Energy, Kernel, KernelModel
from kmtorch.kernels.objective import Objective
from kmtorch.optim import Outcome
from kmtorch.varying import poses
from kmtorch.varying.poses import Poses

ANCHOR = 0.1  # of the kernel's proximal weight: a field has many patches to hold it, and far to go


@dataclass(frozen=True, eq=False)
class FieldKernel(KernelModel):
    """argmin Σ over patches of the kernel step's energy, under the mixture at each one's place."""

    places: Tensor  # (1, P, 2)
    plain: MixtureKernel
    family: Full

    def own(self, state: Tensor) -> Tensor:
        """Return each image's parameters (B, N, 16)."""
        return state[:: self.places.shape[1]]

    def spread(self, parameters: Tensor) -> Tensor:
        return parameters.repeat_interleave(self.places.shape[1], 0)

    def gaussians(self, parameters: Tensor) -> Gaussians:
        """Return the Gaussians of each row, at its patch's place."""
        return Gaussians(*(part.flatten(0, 1) for part in poses.at(parameters, self.places)))

    def first(self, start: Start, like: Tensor) -> Tensor:
        return self._uniform(replace(self.plain, family=self.family).first(start, like))

    def imitation(self, given: Tensor | Mixture, size: int, zoom: float, fineness: float) -> Tensor:
        plain = replace(self.plain, family=self.family)
        return self.spread(self._uniform(plain.imitation(given, size, zoom, fineness)))

    def _uniform(self, full: Tensor) -> Tensor:
        return poses.uniform(components.unpack(full))

    def pixels(self, kernel: Kernel) -> Tensor:
        densities = Densities.of(self.gaussians(self.own(kernel.state)))
        flat = densities.draw(monomials(kernel.size, kernel.state))
        return (flat / flat.sum(-1, keepdim=True)).view(-1, kernel.size, kernel.size)

    def fit(self, kernel: Kernel, energy: Energy) -> Kernel:
        start, grid = self.own(kernel.state), monomials(kernel.size, kernel.state)
        local = components.pack(self.gaussians(start))
        energy = energy._replace(lines=None)  # what one patch's lines hide, the others show
        objective = Objective(
            self.family, local, kernel.halo, kernel.sky, grid, energy, 0.0, self.plain.damping, 0.0
        )
        # A patch counts by the root of its edges' energy.
        weights = (energy.data.scale.log() / 2).view(len(start), -1).softmax(1)
        sizes = self._step_sizes(start, weights)

        def joint(step: Tensor) -> Tensor:
            rows = objective.at(
                Densities.of(self.gaussians(start + sizes * step.reshape_as(start)))
            )
            anchor = ANCHOR * self.plain.proximal * (step * step).sum(1)
            return (rows.view_as(weights) * weights).sum(1) + anchor

        # Without the last round's curvature, under which fields came out worse.
        step, outcome = self.plain.optimizer.descend(joint, torch.zeros_like(start).flatten(1))
        fitted = self._tidied(start + sizes * step.reshape_as(start), grid)
        failed = (outcome == Outcome.NON_FINITE).repeat_interleave(weights.shape[1])
        return replace(kernel, state=self.spread(fitted), failed=failed)

    def _step_sizes(self, parameters: Tensor, weights: Tensor) -> Tensor:
        local = poses.at(parameters, self.places)
        usual = Gaussians(*((part * weights[..., None]).sum(1) for part in local))
        base, x, y, *_ = self.family.step_sizes(usual, self.plain.damping).unbind(-1)
        shares = usual.log_mass.softmax(-1)
        reach = (shares * (usual.x.square() + usual.y.square() + usual.xx + usual.yy)).sum(-1, True)
        # One step of a shared column moves every component, by its distance from the centre.
        both = (x * y).sqrt()
        shared = reach * both.square().reciprocal().sum(-1, True)
        shared = (shares.shape[-1] / shared).sqrt().expand_as(x)
        return torch.stack([base, *[x, y] * 3, *[both] * 6, *[shared] * 3], -1)

    def _tidied(self, parameters: Tensor, grid: Tensor) -> Tensor:
        """Tidy the parameters as the family tidies each patch's mixture, with the weights averaged."""
        reach = grid.shape[1] ** 0.5
        lengths = parameters[..., poses.LENGTHS].clamp(-reach, reach)
        parameters = torch.cat(
            [parameters[..., :1], lengths, parameters[..., poses.SHARED].clamp(-2, 2)], -1
        )
        local = self.family.tidied(components.pack(self.gaussians(parameters)), grid)
        log_weight = local[..., :1].unflatten(0, (len(parameters), -1)).mean(1)
        return torch.cat([log_weight, parameters[..., 1:]], -1)

    def enlarged(self, kernel: Kernel, factor: float, size: int, fineness: float) -> Tensor:
        parameters = poses.scaled(self.own(kernel.state), factor)
        parameters = poses.split(parameters, self.family.count(self.plain.components, fineness))
        return self.spread(self._tidied(parameters, monomials(size, parameters)))

    def shifted(self, kernel: Kernel, offset: Tensor) -> Tensor:
        x, y = offset.unflatten(0, (-1, self.places.shape[1])).mean(1, keepdim=True).unbind(-1)
        own = Poses.of(self.own(kernel.state))
        return self.spread(own._replace(x=own.x + x, y=own.y + y).packed())

    def finished(self, kernel: Kernel, samples: Tensor) -> Tensor:
        state = kernel.state.clone()
        for widths in poses.WIDTHS:
            state[..., widths] *= 1 - self.family.softness * (1 - kernel.sky[..., None])
        return state
