"""The paper's image prior, λ3(‖∇I‖² + ‖I‖²)."""

from kmtorch.priors.problem import Latent, LatentProblem, Prior


class Quadratic(Prior):
    weight = 1e-2
    decay = 1.1
    colour = True
    _fits_intensities = True

    def __call__(self, problem: LatentProblem) -> Latent:
        return Latent(problem.solve(image_weight=problem.weight, gradient_weight=problem.weight))
