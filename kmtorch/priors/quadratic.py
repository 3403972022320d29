"""The paper's image prior."""

from dataclasses import dataclass

from kmtorch.config.constants import Positive
from kmtorch.priors.problem import Latent, LatentProblem, Prior


@dataclass(frozen=True)
class Quadratic(Prior):
    """The prior is λ3(‖∇I‖² + ‖I‖²)."""

    weight: Positive = 1e-2  # λ3
    decay: Positive = 1.1
    colour: bool = True

    def __call__(self, problem: LatentProblem) -> Latent:
        return Latent(problem.solve(image_weight=problem.weight, gradient_weight=problem.weight))
