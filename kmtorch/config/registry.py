"""The names of the parts that a setting can choose. Free of torch, for the command line's sake.

An entry is where the part's class lives, as "module:name". It is called without arguments.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from kmtorch.config import checks

Table = dict[str, str | Callable[[], Any]]

FAMILIES: Table = {
    "simple": "kernels.families:Simple",
    "scale": "kernels.families:Scale",
    "center": "kernels.families:Centred",
    "rotation": "kernels.families:Rotated",
    "full": "kernels.full:Full",
}
PENALTIES: Table = {
    "ridge": "kernels.penalties:Ridge",
    "covariance": "kernels.penalties:Covariance",
    "second_moment": "kernels.penalties:SecondMoment",
}
PRIORS: Table = {
    "sparse": "priors.sparse:Sparse",
    "quadratic": "priors.quadratic:Quadratic",
    "edges": "priors.edges:Edges",
    "low_rank": "priors.low_rank:LowRank",
    "dark_channel": "priors.dark_channel:DarkChannel",
    "graph": "priors.graph:Graph",
}
LAST_PASSES: Table = {
    "adaptive": "restore.admm:ADMM",
    "tv": "restore.admm:TV",
    "tv_l1": "restore.admm:TV_L1",
    "hyper_laplacian": "restore.admm:HYPER_LAPLACIAN",
    "quadratic": "restore.closed_form:ClosedForm",
    "stars": "stars.point_sources:PointSources",
}
OPTIMIZERS: Table = {
    "lbfgs": "optim.drivers:QuasiNewtonSteps",
    "cg": "optim.drivers:ConjugateSteps",
    "torch_lbfgs": "optim.drivers:TorchSteps",
}
CLEANUPS: Table = {
    "none": "kernels.cleanup:Cleanup",
    "cut": "kernels.cleanup:Cut",
    "islands": "kernels.cleanup:Islands",
    "support": "kernels.cleanup:Support",
}
# Where in a method each table's parts go.
PLACES = {
    "kernel.family": FAMILIES,
    "latent": PRIORS,
    "last_pass": LAST_PASSES,
    "star_fields.last_pass": LAST_PASSES,
    "kernel.optimizer": OPTIMIZERS,
    "kernel.cleanup": CLEANUPS,
}


def build(table: Table, kind: str, name: str) -> Any:
    entry = table[checks.choice(kind, name, table)]
    if not isinstance(entry, str):
        return entry()
    module, _, attribute = entry.partition(":")
    return getattr(import_module(f"kmtorch.{module}"), attribute)()
