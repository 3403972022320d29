"""The default image prior: an L0 penalty on gradients, by half-quadratic splitting."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Share, Steps, Weight
from kmtorch.ops.compiling import compilable
from kmtorch.ops.corners import Corners
from kmtorch.priors.problem import Latent, LatentProblem, Prior

USUAL_CONTRAST = 0.002  # mean ‖∇B‖²: the unit of `weight` and of the thresholds


@dataclass(frozen=True)
class Sparse(Prior):
    """weight·‖∇I‖₀. Each step keeps the gradients above a falling threshold, and solves towards them.

    The constants were fitted together, on the reference sets and on simulated photographs.
    """

    weight: Positive = 7.7e-3
    steps: Steps = 7
    fall: Positive = 0.135  # of the weight over the run; coarse levels keep only strong edges
    late_fall: Positive = 0.4  # more over its last seventh, where the kernel is already close
    first_threshold: Positive = 0.16  # on the squared gradient, in the first step
    last_threshold: Positive = 0.0034
    weight_noise: Weight = 1.4  # noise variances added to the weight
    threshold_noise: Weight = 6.3  # and to the thresholds
    contrast_power: Weight = 0.22  # faint scenes get a lighter penalty
    memory: Share = 0.4  # of what a threshold removed is fed back, as in ADMM
    corners: Corners = Corners()

    def __call__(self, problem: LatentProblem) -> Latent:
        progress = problem.progress
        contrast = ops.raised(problem._contrast / USUAL_CONTRAST, self.contrast_power)
        fall = self.fall**progress * self.late_fall ** max(0.0, 7 * progress - 6)
        weight = problem.weight * fall * contrast + self.weight_noise * problem.variance
        first, last = (
            (threshold * contrast + self.threshold_noise * problem.variance).log()
            for threshold in (self.first_threshold, self.last_threshold)
        )
        shares = torch.linspace(0, 1, self.steps, device=first.device, dtype=first.dtype)
        thresholds = (first + (last - first) * shares.view(-1, 1, 1, 1, 1)).exp()
        couplings = weight / thresholds

        image = problem.solve(gradient_weight=couplings[0])
        removed = image.new_zeros(2, *image.shape)
        for threshold, coupling in zip(thresholds[:-1], couplings[:-1], strict=True):
            removed, pull = self._step(image, removed, threshold, coupling)
            image = problem._towards(pull, coupling)
        field, removed = self._split(image, removed, thresholds[-1])
        return Latent(image, field - removed)

    def _split(self, image: Tensor, removed: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients with what is fed back, and those of them below the threshold."""
        field = ops.gradient(image).add_(removed, alpha=self.memory)
        return field, field * self.corners.below(ops.energy(field), threshold)

    @compilable
    def _step(
        self, image: Tensor, removed: Tensor, threshold: Tensor, coupling: Tensor
    ) -> tuple[Tensor, Tensor]:
        field, removed = self._split(image, removed, threshold)
        return removed, ops.gradient_adjoint(field.sub(removed, alpha=1 + self.memory)).mul_(
            coupling
        )
