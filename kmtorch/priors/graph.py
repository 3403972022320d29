"""Bai et al. (TIP 2019): reweighted graph total variation on each pixel's four neighbours."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Count, Positive, Weight
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.selection import strong_edges


@dataclass(frozen=True)
class Graph(Prior):
    """weight·Σ exp(-d²/σ²)·|d| over the differences d between neighbours."""

    weight: Positive = 0.01
    decay: Positive = 1.07
    sigma: Positive = 0.1 * 2**0.5
    small_difference: Positive = 0.006  # bounds the weights that turn |d| into a quadratic
    reweightings: Count = 5
    solves: Count = 4  # steps of ADMM for each
    rho: Positive = 15.0  # of ADMM: about the geometric mean of the links' weights
    edge_factor: Weight = 2.0  # times the mean energy, for a gradient to be fitted on

    def links(self, field: Tensor, reweighted: bool = True) -> Tensor:
        """Return the L1 graph Laplacian's weight on every link, exp(-d²/σ²) / |d|."""
        similarity = (
            (field.square() * (-1 / self.sigma**2)).clamp_min(-30).exp() if reweighted else 1.0
        )
        return similarity / field.abs().clamp_min(self.small_difference)

    def solve(self, problem: LatentProblem, image: Tensor, links: Tensor, steps: int) -> Tensor:
        """Approach the minimum of ‖I*K - B‖² + weight·Σ links·(∇I)², by ADMM."""
        shrink, dual = self.rho / (self.rho + links), links.new_zeros(())
        for _ in range(steps):
            field = ops.gradient(image).add_(dual)
            kept = field * shrink
            dual = field - kept
            image = problem.solve(
                gradients=kept.sub_(dual), gradient_weight=self.rho * problem.weight
            )
        return image

    def __call__(self, problem: LatentProblem) -> Latent:
        image = problem.solve(gradient_weight=problem.weight)
        for turn in range(self.reweightings):
            links = self.links(ops.gradient(image), turn > 0)
            image = self.solve(problem, image, links, self.solves)
        return Latent(image, strong_edges(image, self.edge_factor))
