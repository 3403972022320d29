"""The default image prior: an L0 penalty on gradients, by half-quadratic splitting."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Share, Steps, Weight
from kmtorch.ops.compiling import compilable
from kmtorch.ops.proximal import below
from kmtorch.priors.problem import Latent, LatentProblem, Prior

USUAL_CONTRAST = 0.002  # mean ‖∇B‖²: the unit of `weight` and of the thresholds


@dataclass(frozen=True)
class Sparse(Prior):
    """argmin ‖K*I - B‖² + λ‖∇I‖₀, by half-quadratic splitting (Xu, Zheng and Jia, CVPR 2013).

    For each of a falling sequence of thresholds t, with U = 0 at first:

        V ← ∇I + memory·U;    G ← V / (1 + (t / ‖V‖²)^s);    U ← V - G
        I ← argmin ‖K*I - B‖² + (λ / t)·‖∇I - G + memory·U‖², in closed form

    With a hard threshold and memory = 0 that is their algorithm, and with memory = 1 it is ADMM.
    The kernel is fitted on the last G. For the candidate `ground`, each step also pulls I towards
    itself with what is near the ground set to it. That is Pan et al.'s L0 prior on intensities
    (CVPR 2014), about the image's own ground.
    """

    weight: Positive = 7.7e-3
    decay: ClassVar[float] = 1.0  # type: ignore[misc]  # `fall` does that
    steps: Steps = 7
    fall: Positive = 0.135  # of the weight over the run; coarse levels keep only strong edges
    first_threshold: Positive = 0.16  # on the squared gradient, in the first step
    last_threshold: Positive = 0.0034
    weight_noise: Weight = 1.4  # noise variances added to the weight
    threshold_noise: Weight = 6.3  # and to the thresholds
    contrast_power: Weight = 0.22  # faint scenes get a lighter penalty
    memory: Share = 0.4  # of what a threshold removed is fed back, as in ADMM
    steepness: Positive = 8.0  # s; a hard threshold would let rounding choose the edges
    ground_reach: Positive = 1.5  # times t: a squared distance from the ground that is none

    def _annealing(self, progress: Tensor) -> Tensor:
        return self.fall**progress

    def __call__(self, problem: LatentProblem) -> Latent:
        contrast = (problem._contrast / USUAL_CONTRAST) ** self.contrast_power
        weight = problem.weight * contrast + self.weight_noise * problem.variance
        noise = self.threshold_noise * problem.variance
        first, last = (
            (threshold * contrast + noise).log()
            for threshold in (self.first_threshold, self.last_threshold)
        )
        shares = torch.linspace(0, 1, self.steps, device=first.device, dtype=first.dtype)
        logs = first + (last - first) * shares.view(-1, 1, 1, 1, 1)
        levels, rhos = (self.steepness * logs).unbind(), (weight / logs.exp()).unbind()

        image = problem.solve(gradient_weight=rhos[0])
        removed = image.new_zeros(2, *image.shape)
        for level, rho in zip(levels[:-1], rhos[:-1], strict=True):
            removed, pull = self._step(image, removed, level, rho)
            if problem._ground is None:
                image = problem._towards(pull, rho)
            else:
                ground, share = problem._ground
                ink, wider = image - ground, level + self.steepness * math.log(self.ground_reach)
                target = image - ink * below(ops.channel_mean(ink * ink), wider, self.steepness)
                image = problem._towards(pull.addcmul(target, share * rho), rho, share * rho)
        field, removed = self._split(image, removed, levels[-1])
        return Latent(image, field - removed)

    def _split(self, image: Tensor, removed: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return V, and its part U that lies below the threshold."""
        field = ops.gradient(image).add_(removed, alpha=self.memory)
        return field, field * below(ops.energy(field), level, self.steepness)

    @compilable
    def _step(
        self, image: Tensor, removed: Tensor, level: Tensor, rho: Tensor
    ) -> tuple[Tensor, Tensor]:
        field, removed = self._split(image, removed, level)
        return removed, ops.gradient_adjoint(field.sub(removed, alpha=1 + self.memory)).mul_(rho)
