"""The default image prior: an L0 penalty on gradients, by half-quadratic splitting."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Share, Weight
from kmtorch.ops.corners import Corners
from kmtorch.priors.problem import Latent, LatentProblem, Prior

USUAL_CONTRAST, USUAL_COMPACTNESS = 0.002, 0.05  # mean ‖∇B‖², and ‖K‖²: the units of `weight`


@dataclass(frozen=True)
class Sparse(Prior):
    """weight·‖∇I‖₀. Each step keeps the gradients above a falling threshold, and solves towards them.

    The constants were fitted together, on the reference sets and on simulated photographs.
    """

    weight: Positive = 7.7e-3
    steps: Count = 7
    fall: Positive = (
        0.135  # of the weight over the run: coarse levels keep only the strongest edges
    )
    late_fall: Positive = 0.4  # more over its last seventh, where the kernel is already close
    first_threshold: Positive = 0.16  # on the squared gradient, in the first step
    last_threshold: Positive = 0.0034
    threshold_power: Weight = 0.24  # how far the thresholds follow the weight
    weight_noise: Weight = 1.4  # noise variances added to the weight
    threshold_noise: Weight = 6.3  # and to the thresholds
    contrast_power: Weight = 0.22  # faint scenes get a lighter penalty
    width_power: Weight = 0.18  # and so do wide kernels, under which an edge explains less
    memory: Share = 0.4  # of what a threshold removed is fed back, as in ADMM
    start: Positive = 1.3  # the first, linear solve's weight, against the next one's
    corners: Corners = Corners()

    def __call__(self, problem: LatentProblem) -> Latent:
        progress = problem.progress
        contrast = ops.raised(problem._contrast / USUAL_CONTRAST, self.contrast_power)
        compactness = ops.total(problem.kernel.square()).mean(1, keepdim=True)
        fall = self.fall**progress * self.late_fall ** max(0.0, 7 * progress - 6)
        weight = (
            problem.weight
            * fall
            * contrast
            * ops.raised(compactness / USUAL_COMPACTNESS, self.width_power)
        )
        weight = weight + self.weight_noise * problem.variance
        unit = contrast * self.fall ** ((progress - 0.5) * self.threshold_power)
        first, last = (
            (threshold * unit + self.threshold_noise * problem.variance).log()
            for threshold in (self.first_threshold, self.last_threshold)
        )

        image = problem.solve(gradient_weight=self.start * weight / first.exp())
        removed: Tensor | None = None
        for step in range(self.steps):
            threshold = (first + (last - first) * (step / max(self.steps - 1, 1))).exp()
            field = ops.gradient(image)
            if removed is not None:
                field = field.add_(removed)
            kept = self.corners.exceeds(ops.energy(field), threshold)
            if step < self.steps - 1:
                fed_back = (1 - kept).mul_(self.memory)
                removed, target = field * fed_back, field * (kept - fed_back)
                image = problem.solve(gradients=target, gradient_weight=weight / threshold)
        return Latent(image, field * kept)
