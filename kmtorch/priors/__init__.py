"""Latent steps, one to a file."""

from kmtorch.priors.dark_channel import DarkChannel
from kmtorch.priors.denoiser import Denoiser
from kmtorch.priors.edges import Edges
from kmtorch.priors.graph import Graph
from kmtorch.priors.low_rank import LowRank
from kmtorch.priors.problem import Prior
from kmtorch.priors.quadratic import Quadratic
from kmtorch.priors.sparse import Sparse
from kmtorch.priors.stars import Stars
from kmtorch.settings import Settings

_NAMED: dict[str, type[Prior]] = {
    "quadratic": Quadratic,
    "edges": Edges,
    "low_rank": LowRank,
    "dark_channel": DarkChannel,
    "graph": Graph,
    "stars": Stars,
}


def build(settings: Settings) -> Prior:
    prior = settings.prior
    if prior in ("auto", "sparse"):
        return Sparse(settings.latent_steps)
    if isinstance(prior, str):
        return _NAMED[prior]()
    return prior if isinstance(prior, Prior) else Denoiser(prior)
