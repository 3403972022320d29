"""Bai et al. (TIP 2019): reweighted graph total variation on each pixel's four neighbours."""

from torch import Tensor

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.sparse import strong_edges

SIGMA = 0.1 * 2**0.5
SMALL_DIFFERENCE = 0.006  # bounds the weights that turn |d| into a quadratic
REWEIGHTINGS, SOLVES = 5, 4
COUPLING = 15.0  # of ADMM: about the geometric mean of the links' weights
EDGE_FACTOR = 2.0  # times the mean energy, for a gradient to be fitted on


def graph_weights(field: Tensor, reweighted: bool = True) -> Tensor:
    """The L1 graph Laplacian's weight on every link: exp(-d²/σ²) / |d|."""
    similarity = (field.square() * (-1 / SIGMA**2)).clamp_min(-30).exp() if reweighted else 1.0
    return similarity / field.abs().clamp_min(SMALL_DIFFERENCE)


def solve_graph(problem: LatentProblem, image: Tensor, links: Tensor, steps: int) -> Tensor:
    """Approach the minimum of ‖I*K - B‖² + weight·Σ links·(∇I)², by ADMM."""
    shrink, dual = COUPLING / (COUPLING + links), links.new_zeros(())
    for _ in range(steps):
        field = fourier.gradient(image) + dual
        kept = field * shrink
        dual = field - kept
        image = problem.solve(gradients=kept - dual, gradient_weight=COUPLING * problem.weight)
    return image


class Graph(Prior):
    weight = 0.01
    decay = 1.07

    def __call__(self, problem: LatentProblem) -> Latent:
        image = problem.solve(gradient_weight=problem.weight)
        for turn in range(REWEIGHTINGS):
            links = graph_weights(fourier.gradient(image), turn > 0)
            image = solve_graph(problem, image, links, SOLVES)
        return Latent(image, strong_edges(image, EDGE_FACTOR))
